// Jobs with several sources or outputs that are changed after they have run.
import { count, fromFiles, readStream, t, toJsonLines, tumbling, writeStreams } from 'millrace';
import { expect, test } from 'vitest';
import { event, at as row } from '../support/driver.js';
import { jsonLines, readLines, save, scratch } from '../support/folders.js';
import { failure, finish } from '../support/jobs.js';

const files = (at, name, schema = event, given = name) => readStream(fromFiles(at(name)), schema, { name: given });
const marked = (...args) => files(...args).withWatermark('ts', '1m');
const run = (at, stream, trigger = 'availableNow') => finish(stream.writeStream(toJsonLines(at('out')), { trigger }));

test.each([
  ['join', { within: 5 }],
  ['joinAsOf', {}],
  ['lookup', {}],
])('the sides of %s cannot change places', async (step, options) => {
  const at = scratch({ 'a/1': jsonLines([row(1)]), b: jsonLines([row(1)]) });
  const job = (left, right) => marked(at, left)[step](marked(at, right), { on: 'id', ...options });
  await run(at, job('a', 'b'));
  save(at('a/2'), jsonLines([row(2)]));
  await expect(run(at, job('b', 'a'))).rejects.toMatchObject(failure('CHECKPOINT_MISMATCH', 'have changed places'));
  await run(at, job('a', 'b'), 'drain');
  expect(readLines(at('out'))).toHaveLength(2);
});

test('the held rows of joinAsOf are not read under the names of other columns', async () => {
  const at = scratch({ a: jsonLines([row(2, 'a', 1)]), b: jsonLines([row(1, 'a', 8)]) });
  const { value: _, ...bare } = event;
  const job = (left) => marked(at, 'a', left).joinAsOf(marked(at, 'b'), { on: 'id' });
  await run(at, job(event));
  await expect(run(at, job(bare), 'drain')).rejects.toMatchObject(failure('CHECKPOINT_MISMATCH', '"value"'));
  const { rows } = await run(at, job({ ...event, note: t.string().nullable() }), 'drain');
  expect(rows).toMatchObject([{ value: 1, right_value: 8, note: null }]);
});

test('a lookup that is added needs a table that has not been read', async () => {
  const at = scratch({ 'a/1': jsonLines([row(1)]), b: jsonLines([row(1, 'a', 8)]) });
  const [a, b] = [files(at, 'a'), files(at, 'b')];
  await run(at, a.union(b));
  save(at('a/2'), jsonLines([row(2)]));
  await expect(run(at, a.union(b).lookup(b, { on: 'id' }))).rejects.toMatchObject(
    failure('CHECKPOINT_MISMATCH', 'would lack the rows that have been read from "b"'),
  );
  const { rows } = await run(at, a.union(b).lookup(files(at, 'b', event, 'table'), { on: 'id' }));
  expect(rows).toMatchObject([{ ts: 2, right_value: 8 }]);
});

test('a source whose first batch has failed can be taken out again', async () => {
  const at = scratch({ 'a/1': jsonLines([row(1)]), b: jsonLines([row(9)]) });
  const [a, b] = [files(at, 'a'), files(at, 'b')];
  await run(at, a);
  save(at('a/2'), jsonLines([row(2)]));
  const failing = a.union(b).filter(() => JSON.parse('{'));
  await expect(run(at, failing)).rejects.toThrow();
  expect((await run(at, a)).rows).toEqual([row(2)]);
  expect((await run(at, a.union(b))).rows).toEqual([row(9)]);
});

test('outputs keep their own watermarks when they are reordered', async () => {
  const at = scratch({ 'a/1': jsonLines([row(1000), row(1_800_000)]) });
  const a = files(at, 'a');
  const output = (name, delay) =>
    a
      .withWatermark('ts', delay)
      .groupByKey()
      .window(tumbling('1m'))
      .aggregate({ rows: count() })
      .named(name)
      .to(toJsonLines(at(name)));
  const [fast, slow] = [output('fast', '1s'), output('slow', '1h')];
  const write = (outputs, trigger = 'availableNow') =>
    finish(writeStreams(outputs, { checkpoint: at('checkpoint'), trigger }));
  await write({ fast, slow });
  save(at('a/2'), jsonLines([row(1_801_000)]));
  await write({ slow, fast });
  save(at('a/3'), jsonLines([row(2000)]));
  await write({ slow, fast }, 'drain');
  expect(['fast', 'slow'].map((name) => readLines(at(name)).map(({ rows }) => rows))).toEqual([
    [1, 2],
    [2, 2],
  ]);
});
