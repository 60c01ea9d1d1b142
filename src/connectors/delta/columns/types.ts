import type { Field, ValueType } from '../../../columns/batch.js';
import { MAX_PRECISION } from '../../../columns/logical-types.js';
import { type DeltaField, valueTypeOf } from '../log/schema.js';
import type { Snapshot } from '../log/snapshot.js';

/** In a column's metadata: `json` if its text is JSON, for which Delta has no type. */
export const TYPE_KEY = 'millrace.type';
/** In the metadata of the column that `day` has added: the zone of its days. */
export const ZONE_KEY = 'millrace.dayZone';

const PLAIN_TYPES = {
  string: 'string',
  json: 'string',
  boolean: 'boolean',
  int: 'long',
  bigint: 'long',
  double: 'double',
  timestamp: 'timestamp',
} as const;

/**
 * The type of a new column. A table's column cannot be widened later, and later input may not fit the narrow numbers
 * of a Parquet file. So those become `long` and `double`.
 */
export function deltaTypeOf({ type, logical }: ValueType): string {
  switch (logical?.kind) {
    case 'date':
    case 'binary':
      return logical.kind;
    case 'decimal':
      return logical.precision <= MAX_PRECISION ? `decimal(${logical.precision},${logical.scale})` : 'string';
    case 'timestamp':
      return logical.unit === 'day' ? 'date' : logical.isLocal ? 'timestamp_ntz' : 'timestamp';
    default:
      return PLAIN_TYPES[type];
  }
}

function familyOf(type: string): string {
  if (type === 'date' || type.startsWith('timestamp')) return 'time';
  return ['string', 'binary', 'boolean'].includes(type) ? type : 'number';
}

/** Whether some values of the field can go into the column. Text may spell any value, and any value has a text. */
export function mayFit(field: Field, { type }: DeltaField): boolean {
  if (typeof type !== 'string' || !valueTypeOf(type)) return false;
  const families = [familyOf(deltaTypeOf(field)), familyOf(type)];
  return families[0] === families[1] || families.includes('string');
}

/** The columns that the table's files may have, if we wrote them. */
export function dataFieldsOf({ fields, metaData }: Snapshot): Field[] {
  const partitions = new Set(metaData.partitionColumns.map((name) => name.toLowerCase()));
  return fields.flatMap(({ name, type }) => {
    const valueType = valueTypeOf(type);
    return valueType && !partitions.has(name.toLowerCase()) ? [{ name, nullable: true, ...valueType }] : [];
  });
}
