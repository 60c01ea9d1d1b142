import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parquetReadObjects } from 'hyparquet';
import { partitionValuesOf } from '../../src/connectors/delta/log/partition-values.js';
import { loadSnapshot } from '../../src/connectors/delta/log/replay.js';
import { diskStorage } from '../../src/storage/disk-storage.js';
import { nodeDisk } from '../../src/storage/node-disk.js';
import { root } from './folders.js';
import { python } from './pyarrow.js';

export { skipsPython } from './pyarrow.js';

export const READERS = ['deltalake', 'pyarrow', 'polars', 'duckdb'];

/**
 * Runs Python code in `folder`, and gives the value that it leaves in `result`. The code has `pa`, `deltalake`,
 * `DeltaTable`, `write_deltalake`, and `read(path, where)`, which gives the rows that each of the `READERS` finds.
 * Each call takes a second or two, so do much in one.
 */
export function withDeltalake(folder, code) {
  const script = `os.chdir(${JSON.stringify(folder)})\n${code}`;
  return JSON.parse(python(join(root, 'test/support/delta-tables.py'), script));
}

export const snapshotOf = (table, version = undefined) => loadSnapshot(diskStorage(nodeDisk, table), version);

/** The table's rows by our own reader of the log and by hyparquet. Partition values are text. */
export async function tableRows(table) {
  const snapshot = await snapshotOf(table);
  const rows = [];
  for (const [name, add] of snapshot?.files ?? []) {
    const constants = Object.fromEntries(partitionValuesOf(snapshot, add).map(({ field, text }) => [field.name, text]));
    const file = new Uint8Array(readFileSync(join(table, name))).buffer;
    for (const row of await parquetReadObjects({ file })) rows.push({ ...row, ...constants });
  }
  return rows;
}
