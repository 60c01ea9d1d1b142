// What is measured: each workload's contenders, and the targets that their figures are held to.
import { symlinkSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { generate, literal } from './compare.mjs';
import { duckdb, here, java, node, sparks } from './install.mjs';

const copy = (query, output) => duckdb(`COPY (${query}) TO ${literal(output)} (FORMAT parquet, PER_THREAD_OUTPUT)`);
const readJson = (files, columns) => `read_json(${literal(files)}, format = 'newline_delimited', columns = ${columns})`;
const readParquet = (folder) => `read_parquet(${literal(`${folder}/*.parquet`)})`;
const ID_COLUMNS = "{id: 'VARCHAR', ts: 'TIMESTAMP', amount: 'DOUBLE'}";
const BAND_COLUMNS = "{ts: 'TIMESTAMP', usr: 'VARCHAR', tmp: 'DOUBLE'}";
const tenthOf = (name) => `${name}, a tenth of the rows`;
const TENTH = tenthOf('millrace');
const withTenth = (name, command) => ({ [name]: { command }, [tenthOf(name)]: { command, share: 0.1 } });

const cli = (command, flags) => (input, output) =>
  node('../dist/millrace.js', command, input, ...flags.split(' '), '--out', output);
const BAND_FLAGS = '--key usr --time ts --value tmp';
export const changes = cli('changes', BAND_FLAGS);
const radio = cli('changes', '--key model,id --time time --value temperature_F,temperature_C,humidity');

/** The same job in millrace, also on a tenth of the rows, and in Spark. */
function both(job, batchRows, env = {}) {
  const command = (input, output) => node('jobs/run.mjs', job, input, output, batchRows);
  return {
    millrace: { command, env },
    [TENTH]: { command, env, share: 0.1 },
    Spark: { command: (input, output) => sparks(job, input, output, batchRows) },
  };
}

const against =
  (peer, least, { figure = 'seconds', of = 'millrace' } = {}) =>
  (results) => [
    `${of}: times ${peer}'s speed${figure === 'warm' ? ', when warm' : ''}`,
    results[peer]?.[figure] / results[of]?.[figure],
    { least },
  ];
const megabytes =
  (most, of = 'millrace') =>
  (results) => [`${of}: peak MB`, results[of]?.megabytes ?? Number.NaN, { most }];
const scalingOf = (name) => (results) => [
  `${name}: time, against a tenth of the rows`,
  results[name]?.seconds / results[tenthOf(name)]?.seconds,
  { most: 11 },
];
const scaling = scalingOf('millrace');
const all =
  (...targets) =>
  (results) =>
    targets.map((target) => target(results));
const asFastAsByHand = (name) => (results) => [
  `Time of ${name}, against the function`,
  results[name]?.seconds / results.millrace.seconds,
  { most: 1 },
];

const bands = {
  kind: 'bands',
  rows: 10_000_000,
  checked: 'usr, epoch_us(ts), tmp::DOUBLE',
  contenders: both('bands', 1_000_000),
};
const duckdbChanges = {
  command: (input, output) =>
    copy(
      `SELECT * FROM ${readJson(`${input}/*.jsonl`, BAND_COLUMNS)} QUALIFY tmp IS DISTINCT FROM lag(tmp) OVER (PARTITION BY usr ORDER BY ts)`,
      output,
    ),
};
const CHANGES = 'millrace changes';
const DEDUP = 'millrace dedup';
const millionKeys = {
  ...bands,
  keys: 1_000_000,
  contenders: { ...bands.contenders, ...withTenth(CHANGES, changes), DuckDB: duckdbChanges },
  targets: all(against('DuckDB', 1, { of: CHANGES }), against('Spark', 8), scaling, scalingOf(CHANGES)),
};
const LAYOUTS = { 'newest first': 'bands-newest-first', 'a file for each device': 'bands-by-device' };
const layouts = {
  ...bands,
  kind: 'bands-in-order',
  contenders: {
    millrace: bands.contenders.millrace,
    ...Object.fromEntries(
      Object.entries(LAYOUTS).map(([name, kind]) => [name, { ...bands.contenders.millrace, kind }]),
    ),
  },
  targets: (results) =>
    Object.keys(LAYOUTS).flatMap((name) => [
      [`Time, ${name}, against the ordered input`, results[name]?.seconds / results.millrace.seconds, { most: 2.5 }],
      [`Peak MB, ${name}`, results[name]?.megabytes, { most: 600 }],
    ]),
};
/** `bands` with more to do, against the plain job. `read` gives only right rows, so that a wrong one fails the check. */
function bandsWith(name, contender) {
  return {
    ...bands,
    contenders: { millrace: bands.contenders.millrace, [name]: contender },
    targets: all((results) => [
      `Time ${name}, against bands`,
      results[name]?.seconds / results.millrace.seconds,
      { most: 1.5 },
    ]),
  };
}
const devices = () => generate('devices', 10_000, { seed: '1' }).input;
const withLookup = {
  command: (input, output) =>
    node('jobs/run.mjs', 'bands-lookup', [input, devices()].join(delimiter), output, 1_000_000),
  read: (output) =>
    `(SELECT kept.* FROM ${readParquet(output)} kept
      LEFT JOIN ${readJson(`${devices()}/*.jsonl`, "{usr: 'VARCHAR', site: 'VARCHAR', maxTmp: 'DOUBLE'}")} device USING (usr)
      WHERE kept.site IS NOT DISTINCT FROM device.site AND kept.maxTmp IS NOT DISTINCT FROM device.maxTmp)`,
};
const withThreeOutputs = {
  command: (input, output) => node('jobs/run.mjs', 'bands-three', input, output, 1_000_000),
  read(output) {
    const sumOf = (columns, folder, where = 'true') =>
      `(SELECT sum(hash(${columns})) FROM ${readParquet(folder)} WHERE ${where})`;
    return `(SELECT * FROM ${readParquet(output)}
      WHERE ${sumOf('usr, ts, tmp', `${output}_fevers`)} = ${sumOf('usr, ts, tmp', output, 'tmp >= 100')}
      AND ${sumOf('usr, ts', `${output}_times`)} = ${sumOf('usr, ts', output)})`;
  },
};
const ids = { checked: 'id, epoch_us(ts), amount' };
const large = both('distinct', 500_000, { STATE_STORE: 'disk' });

// A contender gives the command for an input and an output folder, or several by their settings. With `share`, it gets
// that share of the rows. A target is a name, a figure, and the least or the most that it may be.
export const workloads = {
  bands: {
    ...bands,
    contenders: {
      ...bands.contenders,
      'millrace changes': { command: changes },
      'millrace changes on CSV': { command: changes, kind: 'bands-csv' },
      DuckDB: duckdbChanges,
    },
    targets: all(
      against('Spark', 18),
      against('Spark', 10, { figure: 'warm' }),
      against('DuckDB', 1.75),
      megabytes(400),
      asFastAsByHand('millrace changes'),
      asFastAsByHand('millrace changes on CSV'),
      scaling,
    ),
  },
  'bands-order': layouts,
  'bands-order-50m': { ...layouts, rows: 50_000_000 },
  'million-keys': millionKeys,
  'random-keys': { ...millionKeys, kind: 'bands-random' },
  watermark: {
    ...bands,
    contenders: {
      ...withTenth('millrace', cli('changes', `${BAND_FLAGS} --watermark 10s --drain`)),
      DuckDB: duckdbChanges,
    },
    targets: all(against('DuckDB', 1), megabytes(450), scaling),
  },
  'one-key': { ...bands, keys: 1, targets: all(against('Spark', 8), scaling) },
  ids: {
    ...ids,
    kind: 'ids',
    rows: 5_000_000,
    contenders: {
      ...both('ids', 500_000),
      ...withTenth(DEDUP, cli('dedup', '--key id --time ts --within 10m')),
      Flink: {
        command: (input, output) => java('flink', 'FlinkPeer', input, output),
        read: (output) => readJson(`${output}/*/part-*`, ID_COLUMNS),
      },
      DuckDB: {
        command: (input, output) =>
          copy(`SELECT DISTINCT ON (id) * FROM ${readJson(`${input}/*.jsonl`, ID_COLUMNS)}`, output),
      },
    },
    targets: all(
      against('Spark', 10),
      against('DuckDB', 0.8, { of: DEDUP }),
      against('Flink', 10, { of: DEDUP }),
      megabytes(600, DEDUP),
      scaling,
      scalingOf(DEDUP),
    ),
  },
  sql: {
    ...ids,
    kind: 'ids',
    rows: 5_000_000,
    contenders: {
      millrace: both('ids', 500_000).millrace,
      SQL: {
        command(input, output) {
          if (output) symlinkSync(input, join(output, '../in'), 'junction');
          return node('../dist/millrace.js', 'sql', here('jobs/ids.sql'), '--batch-rows', 500_000);
        },
      },
    },
    targets: all(({ millrace, SQL }) => [
      "Time, against the TypeScript job's",
      SQL?.seconds / millrace.seconds,
      { most: 1.2 },
    ]),
  },
  windows: {
    ...bands,
    aggregates: true,
    checked: 'usr, epoch_us(windowStart), epoch_us(windowEnd), n::BIGINT, round(mean, 9), top',
    contenders: { ...both('windows', 1_000_000) },
    targets: all(against('Spark', 8), scaling),
  },
  join: {
    kind: 'commands',
    rows: 5_000_000,
    checked: 'id, epoch_us(ts), dev, command, epoch_us(right_ts), status',
    contenders: {
      ...both('join', 500_000),
      DuckDB: {
        command: (input, output) =>
          copy(
            `SELECT commands.*, acks.ts AS right_ts, status
             FROM ${readJson(`${input}/commands/*.jsonl`, "{ts: 'TIMESTAMP', id: 'VARCHAR', dev: 'VARCHAR', command: 'VARCHAR'}")} commands
             JOIN ${readJson(`${input}/acks/*.jsonl`, "{ts: 'TIMESTAMP', id: 'VARCHAR', status: 'VARCHAR'}")} acks
             ON commands.id = acks.id AND acks.ts BETWEEN commands.ts AND commands.ts + INTERVAL 20 SECONDS`,
            output,
          ),
      },
    },
    targets: all(against('Spark', 8), megabytes(600), scaling),
  },
  'bands-lookup': bandsWith('with a lookup', withLookup),
  'bands-three': bandsWith('with three outputs', withThreeOutputs),
  radio: {
    kind: 'radio',
    rows: 5_000_000,
    keys: 300,
    checked: 'model, id::BIGINT, epoch_us(time), temperature_F, temperature_C, humidity::DOUBLE, channel::DOUBLE, mic',
    contenders: {
      millrace: { command: radio },
      [TENTH]: { command: radio, share: 0.1 },
      DuckDB: {
        command: (input, output) =>
          copy(
            `SELECT * FROM read_json(${literal(`${input}/*.jsonl`)}) WINDOW sensor AS (PARTITION BY model, id ORDER BY time)
             QUALIFY ${['temperature_F', 'temperature_C', 'humidity'].map((name) => `${name} IS DISTINCT FROM lag(${name}) OVER sensor`).join(' OR ')}`,
            output,
          ),
      },
    },
    targets: all(against('DuckDB', 1), scaling),
  },
  'large-state': {
    ...ids,
    kind: 'distinct',
    rows: 30_031_000,
    contenders: {
      ...large,
      Spark: { command: (input, output) => ({ RocksDB: large.Spark.command(input, output).RocksDB }) },
    },
    targets: all(against('Spark', 3), ({ millrace }) => ['Anonymous MB', millrace.anonymous, { most: 500 }], scaling),
  },
};

/** The input is a topic that holds the rows. */
export const kafkaBands = {
  ...bands,
  kind: 'bands-in-order',
  contenders: { millrace: bands.contenders.millrace, Spark: bands.contenders.Spark },
  targets: all(against('Spark', 4)),
};
