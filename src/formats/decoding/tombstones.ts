// A tombstone has a key and no value. These rules complete its row once the columns are typed, so that they hold
// whatever spelling a column expects of its input.

import { type Column, type NumberColumn, omitValidIfNoNulls, type TextColumn } from '../../columns/batch.js';
import { canonicalDecimal } from '../../columns/logical-types.js';
import type { ColumnSpec } from '../../columns/schema.js';
import type { Tombstones } from './chunk.js';

/** Fills the cells that tombstones lack. It writes into the column's arrays. */
export function fillTombstones(column: Column, target: ColumnSpec, tombstones: Tombstones): Column {
  const { flag, eventTime, timestamps } = tombstones;
  if (target.name === flag && column.kind === 'bool') return setFlags(column.values, column.valid, timestamps.keys());
  const { valid } = column;
  if (!valid || (target.nullable && target.name !== eventTime)) return column;
  const lacking = [...timestamps.keys()].filter((record) => valid[record] === 0);
  if (lacking.length === 0) return column;
  for (const record of lacking) valid[record] = 1;
  if (column.kind === 'text') return omitValidIfNoNulls(withText(column, lacking, emptyTextOf(target)));
  for (const record of lacking) {
    if (target.type === 'timestamp') (column as NumberColumn).values[record] = timestamps.get(record) as number;
    else column.values[record] = column.kind === 'i64' ? 0n : 0;
  }
  return omitValidIfNoNulls(column);
}

/** The flag is true in tombstones, and false in other records that give it no value. */
function setFlags(values: Uint8Array, valid: Uint8Array | undefined, tombstones: Iterable<number>): Column {
  for (let record = 0; valid && record < values.length; record++) values[record] &= valid[record];
  for (const record of tombstones) if (record < values.length) values[record] = 1;
  return { kind: 'bool', values };
}

function emptyTextOf({ type, logical }: ColumnSpec): string {
  if (logical?.kind === 'date') return '1970-01-01';
  if (logical?.kind === 'decimal') return canonicalDecimal('0', logical) as string;
  return type === 'json' ? '{}' : '';
}

/** The dictionary is copied and loses its lineage, since other chunks may share it. */
function withText({ values, valid, dictionary }: TextColumn, records: readonly number[], text: string): TextColumn {
  const code = dictionary.ends.length;
  const data = Buffer.concat([dictionary.data.subarray(0, dictionary.ends.at(-1) ?? 0), Buffer.from(text)]);
  const ends = new Uint32Array(code + 1);
  ends.set(dictionary.ends);
  ends[code] = data.length;
  for (const record of records) values[record] = code;
  return { kind: 'text', values, valid, dictionary: { data: new Uint8Array(data), ends } };
}
