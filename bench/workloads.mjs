// What is measured: each workload's contenders, and the targets that their figures are held to.
import { duckdb, here, java } from './install.mjs';

const ROWS_PER_FILE = 500_000;
const node = (script, ...args) => [process.execPath, here(script), ...args];
export const literal = (text) => `'${text.replaceAll("'", "''")}'`;
const copy = (query, output) => duckdb(`COPY (${query}) TO ${literal(output)} (FORMAT parquet, PER_THREAD_OUTPUT)`);
const readJson = (input, columns) =>
  `read_json(${literal(`${input}/*.jsonl`)}, format = 'newline_delimited', columns = ${columns})`;

const bandsJob = (input, output) => node('jobs/bands.mjs', input, output, '1000000');
export const changes = (input, output) =>
  node('../dist/millrace.js', 'changes', input, '--key', 'usr', '--time', 'ts', '--value', 'tmp', '--out', output);

// A contender gives the command for an input and an output folder. With `share`, it gets that share of the rows.
// A target is a name, a figure, and the least or the most that it may be.
export const workloads = {
  bands: {
    rows: 10_000_000,
    checked: 'usr, epoch_us(ts), tmp::DOUBLE',
    contenders: {
      millrace: { command: bandsJob },
      'millrace changes': { command: changes },
      'millrace, a fifth of the rows': { command: bandsJob, share: 1 / 5 },
      Spark: {
        command: (input, output) =>
          java('spark', 'SparkPeer', 'bands', input, output, String(1_000_000 / ROWS_PER_FILE)),
      },
      DuckDB: {
        command: (input, output) =>
          copy(
            `SELECT * FROM ${readJson(input, "{ts: 'TIMESTAMP', usr: 'VARCHAR', tmp: 'DOUBLE'}")}
             QUALIFY tmp IS DISTINCT FROM lag(tmp) OVER (PARTITION BY usr ORDER BY ts)`,
            output,
          ),
      },
    },
    targets: ({ millrace, Spark, DuckDB, 'millrace, a fifth of the rows': fifth }) => [
      ["Times Spark's speed", Spark?.seconds / millrace.seconds, { least: 8 }],
      ["Times DuckDB's speed", DuckDB?.seconds / millrace.seconds, { least: 1 }],
      ['Peak MB', millrace.megabytes, { most: 500 }],
      ['Memory, against a fifth of the rows', millrace.megabytes / fifth?.megabytes, { most: 1.25 }],
    ],
  },
};
