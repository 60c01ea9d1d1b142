import {
  avg,
  count,
  day,
  foreachBatch,
  fromFiles,
  type GroupState,
  type Job,
  max,
  type Row,
  readStream,
  sum,
  t,
  toParquet,
  tumbling,
} from 'millrace';

const schema = { ts: t.timestamp(), usr: t.string(), tmp: t.double().nullable(), id: t.bigint() };
const stream = readStream(fromFiles('in'), schema);
const grouped = stream.groupByKey('usr');

export const job: Job<Row<typeof schema>, { usr: string; hot: boolean }> = stream
  .withColumns({ hot: t.boolean() }, (row) => ({ hot: (row.tmp ?? 0) > 38 }))
  .map((row) => ({ ...row, ts: row.ts + 5000 }))
  .mapBatch(async (rows) => rows)
  .select('usr', 'hot')
  .writeStream([toParquet('out'), foreachBatch((rows) => rows[0].hot)], { trigger: '10m' });

grouped.flatMapGroupsWithState<number>((user, rows, state) => (user.length > (state.get() ?? 0) ? rows : []));
grouped
  .mapGroupsWithState((usr, rows, _: GroupState<number>) => ({ usr, n: rows.length }), {
    output: { usr: t.string(), n: t.int() },
  })
  .select('n');
stream.groupByKey('usr', 'id').flatMapGroupsWithState(([usr, id], rows) => (usr.length + Number(id + 1n) ? rows : []));

stream.map((row) => row, { onError: 'reject' }).select('usr');
stream.flatMap((row) => [{ n: row.ts }], { n: t.int() }, { onError: 'reject' }).select('n');

// @ts-expect-error An unknown choice.
stream.map((row) => row, { onError: 'skip' });
// @ts-expect-error A wrong column name.
stream.groupByKey('user');
// @ts-expect-error A wrong column name.
stream.dropUnchanged({ key: 'usr', value: ['temp'] });
// @ts-expect-error A column that was not selected.
stream.select('usr').filter((row) => row.tmp);
// @ts-expect-error Event time on a column that is no timestamp.
stream.withEventTime('tmp');
// @ts-expect-error A misspelt duration.
stream.dropUnchanged({ value: 'tmp', heartbeat: '5 secnds' });
// @ts-expect-error A misspelt trigger.
stream.writeStream(toParquet('out'), { trigger: 'availablenow' });
// @ts-expect-error A column that may be null.
stream.filter((row) => row.tmp > 1);
// @ts-expect-error A column that the schema lacks.
stream.map((row) => ({ ...row, extra: 1 }));
// @ts-expect-error A column that the schema lacks.
stream.flatMap((row) => [{ ...row, extra: 1 }]);
// @ts-expect-error A column that the schema lacks.
stream.mapBatch(async (rows) => rows.map((row) => ({ ...row, extra: 1 })));
// @ts-expect-error A column that the schema lacks.
stream.map((row) => ({ ...row, extra: 'text' }), { onError: 'reject' });
// @ts-expect-error A column that is left out.
stream.map((row) => ({ usr: row.usr }));

function* withExtra(_: string, rows: Row<typeof schema>[]) {
  for (const row of rows) yield { ...row, extra: 1 };
}
// @ts-expect-error A column that the schema lacks.
grouped.flatMapGroupsWithState(withExtra);

const windowed = stream.withWatermark('ts', '1m').groupByKey('usr').window(tumbling('1m'));
export const totals: Job<
  Row<typeof schema>,
  { usr: string; windowStart: number; windowEnd: number; n: number; top: bigint; mean: number | null }
> = windowed.aggregate({ n: count(), top: max('id'), mean: avg('tmp') }).writeStream(toParquet('out'));
stream.deduplicate({ key: 'id', flag: 'again' }).filter((row) => !row.again);
// @ts-expect-error There is no flag.
stream.deduplicate({ key: 'id' }).filter((row) => !row.again);
// @ts-expect-error A sum of text.
windowed.aggregate({ n: sum('usr') });
// @ts-expect-error A wrong column name.
windowed.aggregate({ n: count('user') });
// @ts-expect-error A column that the schema lacks.
grouped.transformWithState({ onRows: withExtra });

stream.writeStream([toParquet('a', { partitionBy: ['usr', day('ts')], rollAfter: '1h' }), toParquet('b')]);
// @ts-expect-error A wrong column name.
stream.writeStream(toParquet('out', { partitionBy: 'user' }));
// @ts-expect-error A wrong column name.
stream.writeStream(toParquet('out', { partitionBy: ['usr', day('time')] }));
grouped.flatMapGroupsWithState((_, rows, state: GroupState<{ n: number }>) => (state.exists ? rows : []), {
  stateVersion: 1,
  migrate: (old: number) => ({ n: old }),
});

const sales = readStream(fromFiles('in'), { ts: t.timestamp(), day: t.date(), price: t.decimal(10, 2) });
const daily = sales.withWatermark('ts', '1m').groupByKey('day').window(tumbling('1d'));
daily.aggregate({ all: sum('price'), last: max('day') }).filter(({ all, last }) => all.length > last.length);
// @ts-expect-error An average of decimals would not be exact.
daily.aggregate({ mean: avg('price') });
// @ts-expect-error Dates have no sum.
daily.aggregate({ all: sum('day') });
// @ts-expect-error A date is no event time.
sales.withEventTime('day');
