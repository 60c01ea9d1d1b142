// What is measured: each workload's contenders, and the targets that their figures are held to.
import { duckdb, here, java } from './install.mjs';

const ROWS_PER_FILE = 500_000;
const node = (script, ...args) => [process.execPath, here(script), ...args];
export const literal = (text) => `'${text.replaceAll("'", "''")}'`;
const copy = (query, output) => duckdb(`COPY (${query}) TO ${literal(output)} (FORMAT parquet, PER_THREAD_OUTPUT)`);
const readJson = (files, columns) => `read_json(${literal(files)}, format = 'newline_delimited', columns = ${columns})`;

const bandsJob = (input, output) => node('jobs/bands.mjs', input, output, '1000000');
const idsJob = (input, output) => node('jobs/ids.mjs', input, output, String(ROWS_PER_FILE));
const mostState = ({ stdout }) => Math.max(...stdout.trim().split('\n'));
const ID_COLUMNS = "{id: 'VARCHAR', ts: 'TIMESTAMP', amount: 'DOUBLE'}";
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
      'millrace, twice the rows': { command: bandsJob, share: 2 },
      Spark: {
        command: (input, output) =>
          java('spark', 'SparkPeer', 'bands', input, output, String(1_000_000 / ROWS_PER_FILE)),
      },
      DuckDB: {
        command: (input, output) =>
          copy(
            `SELECT * FROM ${readJson(`${input}/*.jsonl`, "{ts: 'TIMESTAMP', usr: 'VARCHAR', tmp: 'DOUBLE'}")}
             QUALIFY tmp IS DISTINCT FROM lag(tmp) OVER (PARTITION BY usr ORDER BY ts)`,
            output,
          ),
      },
    },
    targets: ({
      millrace,
      Spark,
      DuckDB,
      'millrace, a fifth of the rows': fifth,
      'millrace, twice the rows': twice,
    }) => [
      ["Times Spark's speed", Spark?.seconds / millrace.seconds, { least: 8 }],
      ["Times DuckDB's speed", DuckDB?.seconds / millrace.seconds, { least: 1 }],
      ['Peak MB', millrace.megabytes, { most: 500 }],
      ['Memory, against a fifth of the rows', millrace.megabytes / fifth?.megabytes, { most: 1.25 }],
      ['Memory at twice the rows, against this', twice?.megabytes / millrace.megabytes, { most: 1.25 }],
    ],
  },
  ids: {
    rows: 5_000_000,
    checked: 'id, epoch_us(ts), amount',
    contenders: {
      millrace: { command: idsJob },
      'millrace, twice the rows': { command: idsJob, share: 2 },
      Spark: { command: (input, output) => java('spark', 'SparkPeer', 'ids', input, output, '1') },
      Flink: {
        command: (input, output) => java('flink', 'FlinkPeer', input, output),
        read: (output) => readJson(`${output}/*/part-*`, ID_COLUMNS),
      },
      DuckDB: {
        command: (input, output) =>
          copy(`SELECT DISTINCT ON (id) * FROM ${readJson(`${input}/*.jsonl`, ID_COLUMNS)}`, output),
      },
    },
    targets: ({ millrace, Spark, Flink, 'millrace, twice the rows': twice }) => [
      [
        'Times the speed of the faster of Spark and Flink',
        Math.min(Spark?.seconds, Flink?.seconds) / millrace.seconds,
        { least: 6 },
      ],
      ['Peak MB', millrace.megabytes, { most: 1000 }],
      ['Memory at twice the rows, against this', twice?.megabytes / millrace.megabytes, { most: 1.25 }],
      [
        'Most rows of state at twice the rows, against this',
        twice ? mostState(twice) / mostState(millrace) : Number.NaN,
        { most: 1.05 },
      ],
    ],
  },
};
