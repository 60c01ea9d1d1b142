// Logs that are written by hand, for tables that no library at hand would make.
import { commitName } from '../../../src/connectors/delta/log/files.js';
import { jsonLines } from '../../support/folders.js';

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
