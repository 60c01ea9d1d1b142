import { fromFiles, readStream, t } from 'millrace';
import { describe, expect, test } from 'vitest';
import { runBatches } from '../../support/batches.js';
import { at, drive, event, events, NOW, rowsOf } from '../../support/driver.js';

test('within is half-open, on the processing clock too, and the key is then forgotten without input', async () => {
  const driver = await drive(events.deduplicate({ key: 'id', within: '10m' }));
  expect(rowsOf(await driver.add([at(1), at(2)]))).toEqual([at(1)]);
  expect(await driver.advanceClock(599_999)).toEqual([]);
  expect(rowsOf(await driver.add([at(3)]))).toEqual([]);
  expect(await driver.state()).toEqual([{ operator: 'deduplicate(id)', key: 'a', value: { until: NOW + 600_000 } }]);
  expect(await driver.advanceClock(1)).toMatchObject([{ progress: { inputRows: 0, stateRows: 0 } }]);
  expect(rowsOf(await driver.add([at(4)]))).toEqual([at(4)]);
});

test("keep: 'last' holds a row through a restart, and emits it exactly as it was", async () => {
  const stream = readStream(fromFiles('unused'), { id: t.bigint(), doc: t.json().nullable() });
  const driver = await drive(stream.deduplicate({ key: 'id', within: '1m', keep: 'last' }));
  const id = 2n ** 53n;
  expect(await driver.add([{ id }, { id: id + 1n }, { id, doc: { a: [1] } }])).toMatchObject([
    { rows: [], progress: { heldRows: 2 } },
  ]);
  await driver.restart();
  expect(rowsOf(await driver.advanceClock('1m'))).toEqual([
    { id, doc: { a: [1] } },
    { id: id + 1n, doc: null },
  ]);
});

test('on the event clock without a watermark, nothing is late, and the newest time forgets keys', async () => {
  const driver = await drive(events.withEventTime('ts').deduplicate({ key: 'id', within: 10 }));
  expect(rowsOf(await driver.add([at(110), at(100), at(109), at(112)]))).toEqual([at(100), at(110)]);
  expect(rowsOf(await driver.add([at(50), at(120, 'b')]))).toEqual([at(120, 'b')]);
  expect(driver.warnings).toEqual([expect.stringContaining('--watermark')]);
  expect(await driver.add([at(NOW + 3_600_000, 'c')])).toMatchObject([{ progress: { futureRows: 1, stateRows: 3 } }]);
  await driver.add([at(121, 'b')]);
  expect(rowsOf(await driver.add([at(111)]))).toEqual([at(111)]);
});

test('whole rows are compared whole, also after the job gains a column', async () => {
  const schema = { a: t.string().nullable(), b: t.string().nullable() };
  const rows = [
    { a: 'x', b: null },
    { a: null, b: 'x' },
    { a: '', b: 'x' },
    { a: null, b: null },
  ];
  let run = 0;
  const steps = (stream) =>
    (run++ === 0
      ? stream
      : stream.map((row) => ({ c: null, ...row }), { c: t.int().nullable(), ...schema })
    ).dropDuplicates();
  expect((await runBatches(schema, steps, [...rows, ...rows], rows)).rows).toEqual(rows);
});

test.each([
  [events.withWatermark('ts', '1m').dropDuplicates('id'), 'dropDuplicatesWithinWatermark'],
  [events.deduplicate({ key: 'id' }), 'within'],
])('state that can only grow gets a warning at start, with what bounds it', async (stream, remedy) => {
  expect((await drive(stream)).warnings).toEqual([expect.stringMatching(new RegExp(`can only grow.*${remedy}`))]);
});

test('state levels off once keys expire', async () => {
  const driver = await drive(events.withWatermark('ts', 1000).dropDuplicatesWithinWatermark('id'));
  const sizes = [];
  for (let batch = 0; batch < 30; batch++) {
    const rows = Array.from({ length: 1000 }, (_, i) => at(1 + batch * 1000 + i, `id-${batch}-${i}`));
    const batches = await driver.add([...rows, ...rows.slice(0, 10)]);
    expect(rowsOf(batches)).toHaveLength(1000);
    sizes.push(batches.at(-1).progress.stateRows);
    if (batch % 7 === 0) await driver.restart();
  }
  expect([driver.warnings, new Set(sizes.slice(1))]).toEqual([[], new Set([2000])]);
});

test("with a delay of 0, a second id at the same time is late for Spark's operator, and kept by ours", async () => {
  const second = async (stream) => {
    const driver = await drive(stream);
    const batches = [
      ...(await driver.add([at(1000, 'a')])),
      ...(await driver.add([at(1000, 'b')])),
      ...(await driver.drain()),
    ];
    return [rowsOf(batches).length, batches.flatMap((batch) => batch.rejected)];
  };
  const timed = events.withWatermark('ts', 0);
  const late = {
    kind: 'late',
    reason: expect.stringMatching(/^late: /),
    position: { source: 'observable', line: 2 },
    values: { ts: '1970-01-01T00:00:01.000Z', id: 'b', value: 0 },
  };
  expect(await second(timed.dropDuplicatesWithinWatermark('id'))).toEqual([1, [late]]);
  expect(await second(timed.deduplicate({ key: 'id', within: '1m' }))).toEqual([2, []]);
  expect(await second(timed.dropUnchanged({ key: 'id', value: 'value' }))).toEqual([2, []]);
});

test("for dropUnchanged, a row is late only behind its own key's newest released row", async () => {
  const driver = await drive(events.withWatermark('ts', 10).dropUnchanged({ key: 'id', value: 'value' }));
  await driver.add([at(100, 'a', 1), at(1000, 'a', 2)]);
  const [batch] = await driver.add([at(1, 'b', 1), at(99, 'a', 3), at(100, 'a', 4)]);
  expect(batch).toMatchObject({
    rows: [at(1, 'b', 1), at(100, 'a', 4)],
    rejected: [{ values: { value: 3 } }],
    progress: { lateRows: 1, rejectedRows: 0, heldRows: 1 },
  });
});

test('many held rows come out in order, a part at a time', async () => {
  const driver = await drive(events.withWatermark('ts', 30_000).deduplicate({ key: 'id', within: 1 }));
  const rows = Array.from({ length: 20_000 }, (_, i) => at(1 + ((i * 7919) % 20_000), `id-${i}`));
  await driver.add(rows);
  await driver.restart();
  const released = [...rowsOf(await driver.add([at(40_000)])), ...rowsOf(await driver.drain())];
  expect(released).toEqual([...rows.toSorted((a, b) => a.ts - b.ts), at(40_000)]);
});

test('a repeat exactly at the watermark is still dropped after a step that could hold rows', async () => {
  const passed = events
    .withWatermark('ts', 0)
    .groupByKey('id')
    .flatMapGroupsWithState((_, rows) => rows, { clock: 'processing' });
  const driver = await drive(passed.dropDuplicates('id', 'ts'));
  expect(rowsOf([...(await driver.add([at(10)])), ...(await driver.add([at(10)]))])).toEqual([at(10)]);
});

test.each([
  ['deduplicate', { key: 'id', within: '10m' }, []],
  ['dropUnchanged', { key: 'id', value: 'value', heartbeat: '10m' }, [at(NOW + 1)]],
])('a row from the future does not make %s drop the rows of the present', async (step, options, again) => {
  const driver = await drive(events.withEventTime('ts')[step](options));
  expect(rowsOf(await driver.add([at(NOW), at(NOW + 86_400_000)]))).toHaveLength(2);
  expect(rowsOf(await driver.add([at(NOW + 1)]))).toEqual(again);
  await driver.advanceClock('1h');
  expect(rowsOf(await driver.add([at(NOW + 3_600_000)]))).toHaveLength(1);
});

test('a within that is added later holds for the keys from before', async () => {
  const withins = [undefined, 10];
  const steps = (stream) => stream.withEventTime('ts').deduplicate({ key: 'id', within: withins.shift() });
  expect((await runBatches(event, steps, [at(1)], [at(10), at(11), at(12)])).rows).toEqual([at(1), at(11)]);
});

describe('a row whose key columns are all null', () => {
  const schema = { ts: t.timestamp(), a: t.string().nullable(), b: t.int().nullable() };
  const source = readStream(fromFiles('unused'), schema);
  const keys = [
    [null, null],
    ['x', null],
    [null, null],
    ['x', null],
    [null, null],
  ];
  const rows = keys.map(([a, b], i) => ({ ts: i + 1, a, b }));
  const streams = { 'no time': source, time: source.withEventTime('ts'), watermark: source.withWatermark('ts', 10) };
  const cases = [{}, { hold: true }, { keep: 'last' }, { flag: 'again' }, { keep: 'last', flag: 'again' }];

  test.each(Object.keys(streams).flatMap((name) => cases.map((options) => [options, name])))(
    'is kept by deduplicate, and counted in a warning: %j, %s',
    async (options, name) => {
      const driver = await drive(streams[name].deduplicate({ key: ['a', 'b'], within: '1h', ...options }));
      const kept = rowsOf([...(await driver.add(rows)), ...(await driver.drain())]).filter(({ again }) => !again);
      expect(kept.map(({ ts }) => ts).sort()).toEqual(options.keep ? [1, 3, 4, 5] : [1, 2, 3, 5]);
      expect(driver.warnings).toEqual([expect.stringMatching(/3 rows have no "a".*"b", the first at observable:1/)]);
    },
  );

  test("a null key is a key like any other to Spark's operator, and as a whole row", async () => {
    for (const stream of [source.dropDuplicates('a', 'b'), source.select('a', 'b').deduplicate()])
      expect(rowsOf(await (await drive(stream)).add(rows))).toHaveLength(2);
  });
});
