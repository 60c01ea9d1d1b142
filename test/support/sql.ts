import { toRows } from '../../src/columns/row-reader.js';
import { compileScript } from '../../src/sql/job.js';

/** Runs a script with its paths in a folder, and gives what its SELECT shows, as text. */
export async function runScript(text, folder = '.', { trigger = undefined, ...options } = {}) {
  const shown = { columns: [], rows: [], warnings: [] };
  const printer = (columns) => {
    shown.columns = columns.map(({ name }) => name);
    const textOf = (value) =>
      value === null ? null : typeof value === 'boolean' ? String(value).toUpperCase() : String(value);
    return async (batch) =>
      void shown.rows.push(...toRows(batch).map((row) => shown.columns.map((name) => textOf(row[name]))));
  };
  const job = compileScript(text.replace(/(?<='path' = ')/g, `${folder}/`), 'test.sql', { printer, ...options });
  await (await job.launch({ trigger, log: (line) => shown.warnings.push(line) })).awaitTermination();
  return shown;
}
