import { foreachBatch, fromFiles, readStream, type Stream, t, toConsole, writeStreams } from 'millrace';
import { checkRecovery, testJob } from 'millrace/testing';

type Same<A, B> = [A, B] extends [B, A] ? true : false;
type RowOf<Given> = Given extends { filter(keep: (row: infer Row) => unknown): unknown } ? Row : never;
const hasRows =
  <Expected>() =>
  <Given>(_: Given, ..._same: Same<RowOf<Given>, Expected> extends true ? [] : [never]) =>
    undefined;

const reading = { dev: t.string(), ts: t.timestamp(), tmp: t.double() };
const device = { id: t.string().nullable(), ts: t.timestamp(), limit: t.int(), gone: t.boolean() };
const readings = readStream(fromFiles('a'), reading, { name: 'readings' }).withWatermark('ts', '1m');
const devices = readStream(fromFiles('b'), device, { name: 'devices' }).withWatermark('ts', '1m');
const more = readStream(fromFiles('c'), { ...reading, tmp: t.double().nullable() }, { name: 'more' });
const on = { dev: 'id' } as const;

type Reading = { dev: string; ts: number; tmp: number };
type Device = { right_ts: number; limit: number; gone: boolean };
type Missing<Row> = { [Name in keyof Row]: Row[Name] | null };

hasRows<Reading & Device>()(readings.join(devices, { on: { dev: 'id' }, within: '1m' }));
hasRows<Reading & Missing<Device>>()(readings.join(devices, { on, within: '1m', type: 'left' }));
hasRows<Missing<Reading> & Device>()(
  readings.join(devices, { on, within: { before: -5, after: '1m' }, type: 'right' }),
);
hasRows<Missing<Reading & Device>>()(readings.join(devices, { on, within: '1m', type: 'full' }));
hasRows<Reading>()(readings.join(devices, { on, within: '1m', type: 'semi' }));
hasRows<Reading & Missing<Device>>()(readings.lookup(devices, { on, deleteWhen: 'gone' }));
hasRows<Reading & Device>()(readings.joinAsOf(devices, { on, type: 'inner' }));
hasRows<Reading & { old_tmp: number | null }>()(readings.lookup(more, { on: ['dev', 'ts'], prefix: 'old_' }));
hasRows<Reading & { right_ts: number; right_tmp: number | null }>()(
  readings.lookup(more, { on: 'dev', type: 'inner' }),
);
hasRows<{ dev: string; ts: number; tmp: number | null }>()(readings.union(more, readings));
hasRows<{ dev: string; ts: number; tmp: number | null }>()(readings.concat(more));
// @ts-expect-error The check itself can fail.
hasRows<Reading & Device>()(readings.lookup(devices, { on }));

// @ts-expect-error Only one side has the column.
readings.lookup(devices, { on: 'dev' });
// @ts-expect-error The right side has no such column.
readings.lookup(devices, { on: { dev: 'name' } });
// @ts-expect-error The left side has no such column.
readings.lookup(devices, { on: { dev: 'id', name: 'id' } });
// @ts-expect-error The types differ.
readings.lookup(devices, { on: { dev: 'limit' } });
// @ts-expect-error It is no boolean.
readings.lookup(devices, { on, deleteWhen: 'limit' });
// @ts-expect-error A table is not outer.
readings.joinAsOf(devices, { on, type: 'full' });
// @ts-expect-error A join needs a range.
readings.join(devices, { on });
// @ts-expect-error The limit can be missing.
readings.lookup(devices, { on }).filter((row) => row.tmp > row.limit);
// @ts-expect-error The columns differ.
readings.union(devices);
// @ts-expect-error The columns differ.
readings.concat(more.select('dev', 'ts'));
// @ts-expect-error The sink takes other rows.
readings.to(foreachBatch((_: { limit: number }[]) => undefined));

export const annotated: Stream<unknown, typeof reading> = readings;

const joined = readings.lookup(devices, { on }).dropUnchanged({ key: 'dev', value: 'limit' }).named('limits');
const outputs = { all: joined.to(toConsole()), names: joined.select('dev').to(toConsole()) };
const job = writeStreams(outputs, { checkpoint: 'checkpoint' });
// @ts-expect-error The checkpoint is missing.
writeStreams(outputs, {});

const driver = await testJob(job);
const [batch] = await driver.add({
  readings: [{ dev: 'a', ts: 1, tmp: 2 }],
  devices: [{ ts: 1, limit: 3, gone: false }],
});
export const limit: number | null = batch.outputs.all[0].limit;
// @ts-expect-error This output has no limit.
batch.outputs.names[0].limit;
// @ts-expect-error The job has no such source.
await driver.add({ more: [] });
// @ts-expect-error This is a row of the other source.
await driver.add({ devices: [{ dev: 'a', ts: 1, tmp: 2 }] });
await checkRecovery(job, { numRuns: 5 });
