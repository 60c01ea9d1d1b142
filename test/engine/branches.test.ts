import {
  count,
  foreachBatch,
  fromFiles,
  readStream,
  t,
  toConsole,
  toJsonLines,
  tumbling,
  writeStreams,
} from 'millrace';
import { testJob } from 'millrace/testing';
import { expect, test } from 'vitest';
import { event, events, at as row } from '../support/driver.js';
import { jsonLines, readLines, save, scratch, visible } from '../support/folders.js';
import { finish } from '../support/jobs.js';

test('a step that several outputs share runs once, and each output has its own rows', async () => {
  let calls = 0;
  const changes = events
    .filter(() => ++calls)
    .withWatermark('ts', 0)
    .dropUnchanged({ key: 'id', value: 'value' });
  const outputs = {
    history: changes.to(toConsole()),
    alerts: changes
      .filter(({ value }) => value > 5)
      .select('id')
      .to(toConsole()),
    totals: changes.groupByKey().window(tumbling(10)).aggregate({ rows: count() }).to(toConsole()),
  };
  const driver = await testJob(writeStreams(outputs, { checkpoint: 'unused' }));
  const [, batch] = await driver.add([row(1), row(2), row(3, 'a', 9), row(10)]);
  expect(batch.outputs).toEqual({
    history: [row(1), row(3, 'a', 9)],
    alerts: [{ id: 'a' }],
    totals: [{ windowStart: 0, windowEnd: 10, rows: 2 }],
  });
  expect(batch.progress).toMatchObject({
    outputRows: 4,
    outputs: { history: 2, alerts: 1, totals: 1 },
    sources: { source: 0 },
  });
  expect([calls, batch.rows.length]).toEqual([4, 4]);
});

test('one commit covers all outputs: if one fails, no other shows the batch', async () => {
  const at = scratch({ in: jsonLines([row(1), row(2, 'b')]) });
  const job = (visit) => {
    const rows = readStream(fromFiles(at('in')), event);
    const outputs = { file: rows.to(toJsonLines(at('out'))), call: rows.select('id').to(foreachBatch(visit)) };
    return writeStreams(outputs, { checkpoint: at('checkpoint'), trigger: 'availableNow' });
  };
  await expect(finish(job(() => Promise.reject(new Error('away'))))).rejects.toThrow('away');
  expect(visible(at('out'))).toEqual([]);
  const seen = [];
  await finish(job((rows) => void seen.push(...rows)));
  expect([readLines(at('out')).length, seen]).toEqual([2, [{ id: 'a' }, { id: 'b' }]]);
});

test('a job of one output gains another, and the first goes on with its state', async () => {
  const at = scratch({ 'in/1': jsonLines([row(1)]) });
  const options = { checkpoint: at('checkpoint'), trigger: 'availableNow' };
  const rows = readStream(fromFiles(at('in')), event);
  const distinct = rows.dropDuplicates('id');
  await finish(distinct.writeStream(toJsonLines(at('distinct')), options));
  save(at('in/2'), jsonLines([row(2), row(3, 'b')]));
  await finish(
    writeStreams({ all: rows.to(toJsonLines(at('all'))), distinct: distinct.to(toJsonLines(at('distinct'))) }, options),
  );
  expect(['all', 'distinct'].map((name) => readLines(at(name)).map(({ id }) => id))).toEqual([
    ['a', 'b'],
    ['a', 'b'],
  ]);
});

test('named tells two steps apart that are alike', async () => {
  const [low, high] = [(value) => value < 5, (value) => value >= 5].map((keep) =>
    events.filter(({ value }) => keep(value)).dropDuplicates('id'),
  );
  expect(() => low.union(high).writeStream(toConsole())).toThrow(".named('…')");
  const driver = await testJob(low.union(high.named('high')).writeStream(toConsole()));
  expect((await driver.add([row(1), row(2), row(3, 'a', 7)]))[0].rows).toEqual([row(1), row(3, 'a', 7)]);
  expect((await driver.state()).map(({ operator }) => operator)).toEqual(['dropDuplicates(id)', 'high']);
});

test('named keeps the initial state of a step, and the event time of a window', async () => {
  const initialState = new Map([['a', 5]]).entries();
  const counted = events
    .withWatermark('ts', 0)
    .groupByKey('id')
    .mapGroupsWithState((_, [first], state) => ({ ...first, value: state.get() }), { initialState })
    .named('seeded');
  const windows = counted.groupByKey('value').window(tumbling(10)).aggregate({ rows: count() }).named('windows');
  const driver = await testJob(windows.dropDuplicatesWithinWatermark('value').writeStream(toConsole()));
  await driver.add([row(11)]);
  expect((await driver.drain()).flatMap(({ rows }) => rows)).toMatchObject([{ value: 5, rows: 1 }]);
});

const other = (schema) => readStream(fromFiles('other'), schema, { name: 'other' });
const output = events.to(toConsole());

test.each([
  ['named after a step without state', () => events.select('id').named('x'), 'that step has none'],
  ['writeStreams without a checkpoint', () => writeStreams({ output }), 'needs the option checkpoint'],
  ['writeStreams without outputs', () => writeStreams({}, { checkpoint: 'c' }), 'an object such as'],
  [
    'a stream in place of an output',
    () => writeStreams({ events }, { checkpoint: 'c' }),
    'what stream.to(sink) returns',
  ],
  [
    'two outputs into one folder',
    () => writeStreams({ a: events.to(toJsonLines('o')), b: events.to(toJsonLines('o')) }, { checkpoint: 'c' }),
    'named twice',
  ],
  ['a union of other columns', () => events.union(other({ id: t.string() })), 'only one has "ts"'],
  [
    'a union of other types',
    () => events.union(other({ ...event, value: t.int() })),
    '"value" is double in one and int',
  ],
  [
    'a stateful step after a union with one watermark',
    () => events.withWatermark('ts', 0).union(other(event)).dropDuplicates('id'),
    'has a watermark on "ts", and another has no event time',
  ],
  ['a stream that follows itself', () => events.concat(events).writeStream(toConsole()), 'on both sides of concat'],
])('%s is refused', (_, build, message) => expect(build).toThrow(message));
