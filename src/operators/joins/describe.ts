import type { ByteReader } from '../../base/bytes.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { Slot, StateStore } from '../../contracts/operator.js';
import type { JoinMetadata, TableMetadata } from '../metadata.js';
import { KeyRows, readChunks } from './key-rows.js';
import { describeRow } from './row-codec.js';
import { LEFT } from './sides.js';
import { readVersion } from './table-join.js';

/** The rows in one record of an interval join. A key with many has further records. */
export function describeJoinedRows(store: StateStore, slot: Slot): { left: AnyRow[]; right: AnyRow[] } {
  const record = store.read(slot) as ByteReader;
  const stored = store.operatorMetadata as JoinMetadata;
  const rows = new KeyRows(store);
  const described = { left: [] as AnyRow[], right: [] as AnyRow[] };
  rows.begin(slot);
  readChunks(record);
  rows.addStored(record);
  for (let row = 0; row < rows.count; row++) {
    const side = rows.sideOf(row) === LEFT ? 'left' : 'right';
    described[side].push(describeRow(rows.cellsOf(row), stored[side]));
  }
  return described;
}

export function describeTableRow(record: ByteReader, { right }: TableMetadata): AnyRow {
  readVersion(record);
  return describeRow(record, right);
}
