// Every stateful operator and every example, as jobs for checkRecovery.
import { readdirSync } from 'node:fs';
import {
  avg,
  count,
  day,
  first,
  fromFiles,
  max,
  readStream,
  session,
  sliding,
  sum,
  t,
  toCsv,
  toDelta,
  toJsonLines,
  toParquet,
  tumbling,
  writeStreams,
} from 'millrace';
import { Job } from '../../src/stream/job.js';
import { Stream } from '../../src/stream/stream.js';

const event = { ts: t.timestamp(), id: t.string(), value: t.double() };
const events = readStream(fromFiles('unused'), event);
const timed = events.withWatermark('ts', '1m');
const everyType = {
  ...event,
  id: t.string().nullable(),
  n: t.int(),
  big: t.bigint(),
  on: t.boolean(),
  more: t.json().nullable(),
};

function* total(id, rows, state) {
  if (state.hasTimedOut) {
    yield { ts: state.watermark ?? state.processingTime, id, value: state.get() };
    return state.remove();
  }
  state.update(rows.reduce((all, row) => all + row.value, state.get() ?? 0));
  if (state.watermark === null) state.setTimeoutDuration('5m');
  else state.setTimeoutTimestamp(Math.max(state.watermark, rows[0].ts + 300_000));
}

const everyState = {
  onRows(_, rows, context) {
    const seen = context.map('seen', { ttl: '10m' });
    for (const { value } of rows) {
      seen.set(value, (seen.get(value) ?? 0) + 1);
      context.list('all', { ttl: '1h' }).append(value);
    }
    context.value('last').update(new Set([rows[0].value]));
    context.setTimer((context.watermark ?? context.processingTime) + 120_000);
    return [{ ...rows[0], value: seen.size }];
  },
  onTimer: (id, ts, context) => [{ ts, id, value: context.list('all').get().length }],
};

const streams = {
  dropUnchanged: events.withEventTime('ts').dropUnchanged({ key: 'id', value: 'value' }),
  'dropUnchanged with a watermark': timed.dropUnchanged({ key: 'id', value: 'value', tolerance: 1, heartbeat: '10m' }),
  'dropUnchanged by the clock': events.dropUnchanged({ value: ['id', 'value'], heartbeat: '1m' }),
  dropDuplicates: timed.dropDuplicates('id', 'ts'),
  'dropDuplicates of whole rows': readStream(fromFiles('unused'), everyType).dropDuplicates(),
  dropDuplicatesWithinWatermark: timed.dropDuplicatesWithinWatermark('id'),
  deduplicate: events.withEventTime('ts').deduplicate({ key: 'id', within: '5m' }),
  'deduplicate, renewed and flagged': timed.deduplicate({ key: 'id', within: '5m', renew: true, flag: 'again' }),
  'deduplicate, keeping the last': readStream(fromFiles('unused'), everyType).deduplicate({
    key: 'id',
    within: '5m',
    keep: 'last',
  }),
  'deduplicate, held, when idle': events
    .withWatermark('ts', '10s', { idleAfter: '1m' })
    .deduplicate({ key: 'id', within: '1m', hold: true }),
  'flatMapGroupsWithState on the event clock': timed.groupByKey('id').flatMapGroupsWithState(total, { clock: 'event' }),
  'flatMapGroupsWithState, ordered': timed
    .groupByKey('id')
    .flatMapGroupsWithState(total, { clock: 'event', ordered: true }),
  'flatMapGroupsWithState on the processing clock': events
    .groupByKey('id')
    .flatMapGroupsWithState(total, { clock: 'processing' }),
  'mapGroupsWithState, with initial state and failing calls': events.groupByKey('id').mapGroupsWithState(
    (id, rows, state) => {
      state.update(state.get() + rows.length || 1);
      if (rows.length === 3) throw new Error('three');
      return { ts: state.processingTime, id, value: state.get() };
    },
    { initialState: [['b', 10]], onError: 'reject' },
  ),
  'transformWithState on the event clock': timed.groupByKey('id').transformWithState(everyState, { clock: 'event' }),
  'transformWithState on the processing clock': events
    .groupByKey('id')
    .transformWithState(everyState, { clock: 'processing' }),
  'tumbling windows': timed
    .groupByKey('id')
    .window(tumbling('1m'))
    .aggregate({ n: count(), mean: avg('value') }),
  'sliding windows': timed
    .groupByKey()
    .window(sliding('10m', '5m'))
    .aggregate({ top: max('value') }, { emit: 'updates' }),
  sessions: timed
    .groupByKey('id')
    .window(session('2m'))
    .aggregate({ all: sum('value'), one: first('value') }),
  'held rows, put back in order': timed
    .deduplicate({ key: ['id', 'value'], within: '1m', keep: 'last' })
    .dropUnchanged({ key: 'id', value: 'value', ignoreNulls: true }),
  'a chain of steps': timed
    .deduplicate({ key: ['id', 'ts'], within: '1m' })
    .dropUnchanged({ key: 'id', value: 'value' })
    .groupByKey('id')
    .window(tumbling('5m'))
    .aggregate({ n: count() }),
};

const named = (name) => readStream(fromFiles(name), { ...event, gone: t.boolean() }, { name });
const [a, b] = ['a', 'b'].map((name) => named(name).withWatermark('ts', '1m', { idleAfter: '1h' }));

Object.assign(streams, {
  'a full join, and a window': a
    .join(b, { on: 'id', within: '10m', type: 'full' })
    .withColumns({ at: t.timestamp() }, (row) => ({ at: row.ts ?? row.right_ts }))
    .withEventTime('at')
    .groupByKey('id')
    .window(tumbling('10m'))
    .aggregate({ rows: count() }),
  'a semi join': a.join(b, { on: 'id', within: { before: 0, after: '1h' }, type: 'semi' }),
  joinAsOf: a.joinAsOf(b, { on: 'id', within: '1h', deleteWhen: 'gone' }),
  'a lookup after a union': named('a')
    .union(named('b'))
    .withWatermark('ts', '1m')
    .lookup(named('c'), { on: 'id', deleteWhen: 'gone' })
    .dropDuplicatesWithinWatermark('value'),
  concat: a.concat(b).dropUnchanged({ key: 'id', value: 'value' }),
});

export const operators = Object.entries(streams).map(([name, stream]) => [
  name,
  stream.writeStream(toJsonLines('out')),
]);

export const onDisk = Object.entries(streams).map(([name, stream]) => [
  `${name}, on disk`,
  stream.writeStream(toJsonLines('out'), { stateStore: 'disk' }),
]);

const repeats = timed.dropDuplicatesWithinWatermark('id', 'value');

export const sinks = Object.entries({
  Parquet: toParquet('out'),
  'partitioned Parquet': toParquet('deep/down/out', { partitionBy: ['id', day('ts')] }),
  'rolled CSV': toCsv('out', { rollAfter: '10m' }),
  'three sinks': [
    toJsonLines('a', { rollAfter: '1h', partitionBy: 'id' }),
    toJsonLines('b', { rollAfter: '30s' }),
    toCsv('c'),
  ],
}).map(([name, sink]) => [name, repeats.writeStream(sink)]);

export const tables = Object.entries({
  Delta: toDelta('out'),
  'partitioned and rolled Delta': toDelta('deep/down/out', { partitionBy: ['id', day('ts')], rollAfter: '10m' }),
}).map(([name, sink]) => [name, repeats.writeStream(sink)]);

export const branches = [
  [
    'three outputs',
    writeStreams(
      {
        all: repeats.to(toParquet('all')),
        high: repeats.filter(({ value }) => value > 2).to(toCsv('high', { rollAfter: '10m' })),
        totals: repeats.groupByKey('id').window(tumbling('10m')).aggregate({ rows: count() }).to(toJsonLines('totals')),
      },
      { checkpoint: 'checkpoint' },
    ),
  ],
];

export async function examples() {
  const folder = new URL('../../examples/', import.meta.url);
  const jobs = [];
  for (const file of readdirSync(folder, { recursive: true })
    // The one that only copies rows has no state to recover.
    .filter((name) => /(?<!events|into-clickhouse)\.ts$/.test(name))
    .sort()) {
    for (const [name, value] of Object.entries(await import(new URL(file, folder).href))) {
      if (value instanceof Stream) jobs.push([`${file}: ${name}`, value.writeStream(toJsonLines('out'))]);
      else if (value instanceof Job) jobs.push([file, value]);
    }
  }
  return jobs;
}
