import { canonicalDecimal } from '../../../columns/logical-types.js';
import type { Add } from './actions.js';
import { type DeltaField, findColumn, valueTypeOf } from './schema.js';
import type { Snapshot } from './snapshot.js';

/** The value that all rows of a file have in a partition column. Files need not hold that column. */
export interface PartitionValue {
  readonly field: DeltaField;
  /** As `cellText` spells a value of the column's type: a timestamp is ISO 8601, with a `Z` unless it is local. */
  readonly text: string | null;
}

export function partitionValuesOf({ fields, metaData }: Snapshot, { partitionValues }: Add): PartitionValue[] {
  const logged = Object.entries(partitionValues).map(([name, text]) => ({ name, text }));
  return metaData.partitionColumns.flatMap((name) => {
    const field = findColumn(fields, name);
    const text = findColumn(logged, name)?.text;
    // By the protocol, empty text is null too.
    return field ? [{ field, text: text ? decodeValue(field, text) : null }] : [];
  });
}

function decodeValue({ type }: DeltaField, text: string): string {
  const { logical } = valueTypeOf(type) ?? {};
  if (logical?.kind === 'decimal') return canonicalDecimal(text, logical) ?? text;
  if (type === 'timestamp_ntz') return text.replace(' ', 'T');
  // A time without a zone is in its writer's zone, which the log does not name. Readers take it for UTC.
  if (type === 'timestamp') return text.replace(' ', 'T').replace(/(?<=T[\d:.]+)$/, 'Z');
  if (type !== 'double' && type !== 'float') return text;
  return String(Number(text.replace(/inf$/i, 'Infinity')));
}
