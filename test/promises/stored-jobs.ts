// The jobs that wrote the recorded checkpoints. They stand for users' programs, so they are added to, and never changed.
import {
  avg,
  count,
  day,
  first,
  max,
  session,
  sliding,
  sum,
  t,
  toCsv,
  toJsonLines,
  toParquet,
  tumbling,
} from 'millrace';

export const schema = { ts: t.timestamp(), id: t.string(), value: t.double().nullable() };
const timed = (stream) => stream.withWatermark('ts', '1m');

function* total(id, rows, state) {
  if (state.hasTimedOut) {
    yield { ts: state.watermark, id, value: state.get().seen.size + Number(state.get().rows) };
    return state.remove();
  }
  const { seen = new Set(), rows: before = 0n } = state.get() ?? {};
  for (const { value } of rows) seen.add(value);
  state.update({ seen, rows: before + BigInt(rows.length), at: new Date(rows[0].ts), bytes: Buffer.from(id) });
  state.setTimeoutTimestamp(Math.max(state.watermark, rows[0].ts + 90_000));
}

const named = {
  onRows(_, rows, context) {
    for (const { value } of rows) {
      context.map('seen', { ttl: '3m' }).set(value, true);
      context.list('all').append(value);
    }
    context.value('last').update(new Map([[rows[0].value, null]]));
    context.setTimer(context.processingTime + 90_000);
    return [{ ...rows[0], value: context.map('seen', { ttl: '3m' }).size }];
  },
  onTimer: (id, ts, context) => [
    { ts, id, value: context.list('all').get().length + context.value('last').get().size },
  ],
};

const steps = {
  dropUnchanged: (s) => s.withEventTime('ts').dropUnchanged({ key: 'id', value: 'value', heartbeat: '2m' }),
  'dropUnchanged, held': (s) => timed(s).dropUnchanged({ key: 'id', value: 'value' }),
  dropDuplicates: (s) => s.select('id', 'value').dropDuplicates(),
  dropDuplicatesWithinWatermark: (s) => timed(s).dropDuplicatesWithinWatermark('id'),
  deduplicate: (s) => s.withEventTime('ts').deduplicate({ key: ['id', 'value'], within: '3m', renew: true }),
  'deduplicate, the last': (s) => timed(s).deduplicate({ key: 'id', within: '2m', keep: 'last' }),
  flatMapGroupsWithState: (s) =>
    timed(s).groupByKey('id').flatMapGroupsWithState(total, { clock: 'event', ordered: true }),
  mapGroupsWithState: (s) =>
    s.groupByKey('id').mapGroupsWithState((_, rows, state) => {
      state.update((state.get() ?? 0) + rows.length);
      return { ...rows[0], value: state.get() };
    }),
  transformWithState: (s) => s.groupByKey('id').transformWithState(named, { clock: 'processing' }),
  tumbling: (s) =>
    timed(s)
      .groupByKey('id')
      .window(tumbling('2m'))
      .aggregate({ n: count(), mean: avg('value') }),
  sliding: (s) =>
    timed(s)
      .groupByKey()
      .window(sliding('4m', '2m'))
      .aggregate({ top: max('value') }, { emit: 'updates' }),
  session: (s) =>
    timed(s)
      .groupByKey('id')
      .window(session('40s'))
      .aggregate({ all: sum('value'), one: first('value') }),
};

/** From a stream and a function that places a folder, to the last stream and its sinks. */
export const jobs = {
  ...Object.fromEntries(
    Object.entries(steps).map(([name, step]) => [name, (s, at) => [step(s), toJsonLines(at('out'))]]),
  ),
  'every file sink': (s, at) => [
    steps.dropUnchanged(s),
    [
      toJsonLines(at('out')),
      toParquet(at('rolled'), { rollAfter: '1h' }),
      toCsv(at('parts'), { partitionBy: ['id', day('ts')] }),
    ],
  ],
};
