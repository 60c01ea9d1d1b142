// Logs that are written by hand, for tables that no library at hand would make.

import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { commitName } from '../../../src/connectors/delta/log/files.js';
import { snapshotOf, tableRows } from '../../support/delta.js';
import { allFiles, jsonLines, parseLines, save } from '../../support/folders.js';

export const column = (name, type, nullable = true) => ({ name, type, nullable, metadata: {} });

/** The actions of a first commit. `options` are `protocol`, and members of the action `metaData`. */
export function tableStart(fields, { protocol = { minReaderVersion: 1, minWriterVersion: 2 }, ...options } = {}) {
  const schemaString = JSON.stringify({ type: 'struct', fields });
  const format = { provider: 'parquet', options: {} };
  const id = '5fba94ed-9794-4965-ba6e-6ee3c0d22af9';
  return [
    { protocol },
    { metaData: { id, format, schemaString, partitionColumns: [], configuration: {}, ...options } },
  ];
}

/** The files of a log with these commits, for `scratch`. */
export const logOf = (...commits) =>
  Object.fromEntries(commits.map((actions, i) => [commitName(i), jsonLines(actions)]));

/** Commits as another writer would. */
export async function commitTo(table, actions) {
  save(join(table, commitName((await snapshotOf(table)).version + 1)), jsonLines(actions), 'wx');
}

export async function setProperties(table, configuration) {
  await commitTo(table, [{ metaData: { ...(await snapshotOf(table)).metaData, configuration } }]);
}

export const actionsIn = (table, version) => parseLines(readFileSync(join(table, commitName(version)), 'utf8'));

/** The column `n` of a table, in order of value. */
export const numbersIn = async (table) => (await tableRows(table)).map(({ n }) => Number(n)).sort((a, b) => a - b);

/** The files that neither the log names, nor are part of it. */
export async function strayFiles(table) {
  const { files, tombstones } = await snapshotOf(table);
  const names = allFiles(table).filter((name) => statSync(join(table, name)).isFile());
  return names.filter((name) => !name.startsWith('_delta_log') && !files.has(name) && !tombstones.has(name));
}
