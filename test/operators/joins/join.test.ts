import { count, fromFiles, readStream, t, toConsole, tumbling } from 'millrace';
import { expect, test } from 'vitest';
import { drive, rowsOf } from '../../support/driver.js';
import { ack, acked, acks, command, commands, sent, source } from '../../support/joins.js';

const within = { before: 0, after: 100 };

test('a command meets its acknowledgement, whichever comes first, across a restart', async () => {
  const driver = await drive(commands.join(acks, { on: 'id', within }));
  await driver.add({ commands: [sent(1000)], acks: [acked(1090, 'b')] });
  await driver.restart();
  const batches = await driver.add({ commands: [sent(1050, 'b', 'off')], acks: [acked(1100, 'a', 500)] });
  expect(rowsOf(batches)).toEqual([
    { id: 'b', ts: 1050, text: 'off', right_ts: 1090, code: 200 },
    { id: 'a', ts: 1000, text: 'on', right_ts: 1100, code: 500 },
  ]);
  expect(batches[0].progress).toMatchObject({
    sources: { commands: 1, acks: 1 },
    outputs: { output: 2 },
    inputRows: 2,
  });
});

test('a command with no acknowledgement is held until both watermarks have passed it', async () => {
  const driver = await drive(commands.join(acks, { on: 'id', within, type: 'left' }));
  const waiting = await driver.add({ commands: [sent(1000), sent(2000, 'b')], acks: [acked(1100, 'c')] });
  expect([rowsOf(waiting), waiting.at(-1).progress.heldRows]).toEqual([[], 2]);
  expect(await driver.state()).toContainEqual({
    operator: 'join(id)',
    key: 'a',
    value: { left: [sent(1000)], right: [] },
  });
  const passed = await driver.add({ acks: [acked(1101, 'c')] });
  expect(rowsOf(passed)).toEqual([{ ...sent(1000), right_ts: null, code: null }]);
  expect(passed.at(-1).progress.heldRows).toBe(1);
  expect(rowsOf(await driver.drain())).toMatchObject([{ id: 'b' }]);
  expect(await driver.state()).toEqual([]);
});

test('a late row is set aside with its own columns and the name of its source', async () => {
  const driver = await drive(commands.join(acks, { on: 'id', within }));
  await driver.add({ commands: [sent(5000)], acks: [acked(5000)] });
  const [{ rejected }] = await driver.add({ acks: [acked(4000)] });
  expect(rejected).toMatchObject([{ kind: 'late', position: { source: 'acks', line: 2 } }]);
  expect(rejected[0].values).toEqual({ id: 'a', ts: '1970-01-01T00:00:04.000Z', code: 200 });
});

test('keys of other names and several columns, a prefix, and the key of the side that is there', async () => {
  const left = source('left', { site: t.string(), n: t.int(), ts: t.timestamp() }).withWatermark('ts', 0);
  const right = source('right', { place: t.string(), n: t.int().nullable(), ts: t.timestamp() }).withWatermark('ts', 0);
  const driver = await drive(
    left.join(right, { on: { site: 'place', n: 'n' }, within: 10, type: 'full', prefix: 'b_' }),
  );
  const rows = [
    { place: 'x', n: 1, ts: 6 },
    { place: 'x', n: null, ts: 7 },
  ];
  const batches = [
    ...(await driver.add({ left: [{ site: 'x', n: 1, ts: 5 }], right: rows })),
    ...(await driver.drain()),
  ];
  expect(rowsOf(batches)).toEqual([
    { site: 'x', n: 1, ts: 5, b_ts: 6 },
    { site: 'x', n: null, ts: null, b_ts: 7 },
  ]);
});

test('every type comes out of the state as it went in', async () => {
  const schema = {
    id: t.bigint(),
    ts: t.timestamp(),
    on: t.boolean(),
    n: t.double(),
    big: t.bigint().nullable(),
    more: t.json(),
    day: t.date(),
    price: t.decimal(6, 2),
    text: t.string().nullable(),
  };
  const row = {
    id: 2n ** 60n,
    ts: 1000.001,
    on: true,
    n: -0,
    big: -5n,
    more: { b: 1, a: [null] },
    day: '2024-02-29',
    price: '1.50',
    text: 'é'.repeat(200),
  };
  const rows = [row, { ...row, on: false, n: Number.NaN, big: null, text: '' }];
  const keys = source('keys', { id: t.bigint(), ts: t.timestamp() }).withWatermark('ts', 10);
  const driver = await drive(
    source('rows', schema).withWatermark('ts', 10).join(keys, { on: 'id', within: 5, type: 'semi' }),
  );
  await driver.add({ rows });
  await driver.restart();
  expect(rowsOf(await driver.add({ keys: [{ id: row.id, ts: 1001 }] }))).toEqual(rows);
});

test('a stream can be joined with itself, and a join can follow a join', async () => {
  const [on, off] = ['on', 'off'].map((text) => commands.filter((row) => row.text === text));
  const spans = on.join(off, { on: 'id', within, name: 'spans' }).join(acks, { on: 'id', within, prefix: 'ack_' });
  const driver = await drive(spans.groupByKey('id').window(tumbling(1000)).aggregate({ rows: count() }));
  await driver.add({ commands: [sent(1000), sent(1010, 'a', 'off'), sent(1020, 'a', 'off')], acks: [acked(1005)] });
  expect(rowsOf(await driver.drain())).toMatchObject([{ id: 'a', windowStart: 1000, rows: 2 }]);
});

test('a quiet source holds the join back with a warning, until its idleAfter', async () => {
  const run = async (options) => {
    const quiet = source('acks', ack).withWatermark('ts', 0, options);
    const driver = await drive(commands.join(quiet, { on: 'id', within, type: 'left' }));
    await driver.add({ commands: [sent(1000), sent(2000, 'b')] });
    return [rowsOf(await driver.advanceClock('1m')).map(({ id }) => id), driver.warnings.join()];
  };
  expect(await run({})).toEqual([
    [],
    expect.stringMatching(/The source "acks" has had no input for 60 seconds.*idleAfter/),
  ]);
  expect(await run({ idleAfter: '45s' })).toEqual([['a'], '']);
});

test('what an idle source still holds is released before the other makes it late', async () => {
  const changes = source('acks', ack)
    .withWatermark('ts', 500, { idleAfter: '10s' })
    .dropUnchanged({ key: 'id', value: 'code' });
  const driver = await drive(commands.join(changes, { on: 'id', within }));
  await driver.add({ commands: [sent(1000)], acks: [acked(1050)] });
  await driver.advanceClock('11s');
  const batches = [
    ...(await driver.add({ commands: [sent(9000, 'b')] })),
    ...(await driver.add({ commands: [sent(9500, 'b')] })),
  ];
  expect([rowsOf(batches).length, batches.flatMap(({ rejected }) => rejected)]).toEqual([1, []]);
});

test('once all sources are idle, the watermark moves on with the clock from the furthest', async () => {
  const [left, right] = Object.entries({ commands: command, acks: ack }).map(([name, schema]) =>
    source(name, schema).withWatermark('ts', 0, { idleAfter: '1s' }),
  );
  const driver = await drive(left.join(right, { on: 'id', within, type: 'left' }));
  await driver.add({ commands: [sent(50_000)], acks: [acked(1000, 'b')] });
  expect(rowsOf(await driver.advanceClock(1100))).toEqual([]);
  expect(rowsOf(await driver.advanceClock(1))).toMatchObject([{ id: 'a', code: null }]);
});

const plain = source('acks', ack);
const other = (schema) => source('other', { ts: t.timestamp(), ...schema }).withWatermark('ts', 0);

test.each([
  ['no watermark', () => commands.join(plain, { on: 'id', within }), 'The right side of join needs a watermark'],
  ['no range', () => commands.join(acks, { on: 'id' }), 'use lookup or joinAsOf'],
  ['an empty range', () => commands.join(acks, { on: 'id', within: { before: -5, after: 4 } }), 'Widen within'],
  ['half a range', () => commands.join(acks, { on: 'id', within: { after: 4 } }), 'within.before'],
  ['no key', () => commands.join(acks, { on: [], within }), 'The option on of join'],
  ['an unknown key', () => commands.join(acks, { on: 'text', within }), 'on its right side: there is no column "text"'],
  [
    'keys of two types',
    () => commands.join(other({ id: t.int() }), { on: 'id', within }),
    '"id" (string) with "id" (int)',
  ],
  [
    'a name twice',
    () => commands.join(other({ id: t.string(), right_ts: t.int() }), { on: 'id', within }),
    'another prefix',
  ],
  ['an unknown option', () => commands.join(acks, { on: 'id', within, typ: 'left' }), 'Did you mean "type"'],
  ['no stream', () => commands.join(fromFiles('acks'), { on: 'id', within }), 'a stream, as readStream returns'],
  ['a delete by a number', () => commands.lookup(plain, { on: 'id', deleteWhen: 'code' }), 'needs a t.boolean()'],
  [
    'a window after a full join',
    () =>
      commands
        .join(acks, { on: 'id', within, type: 'full' })
        .groupByKey()
        .window(tumbling(5))
        .aggregate({ n: count() }),
    'needs an event time',
  ],
  [
    'sources without names',
    () =>
      readStream(fromFiles('a'), ack)
        .lookup(readStream(fromFiles('b'), ack), { on: 'id' })
        .writeStream(toConsole()),
    'each needs a name',
  ],
])('a join with %s is refused', (_, build, message) => expect(build).toThrow(message));
