import { fromObservable, readStream, t } from 'millrace';
import { from } from 'rxjs';
import { expect, test } from 'vitest';
import { readLines, scratch } from '../support/folders.js';
import { failure, finish, nowhere } from '../support/jobs.js';
import { MB, many } from './small-heap.js';

const schema = { a: t.json() };
const nest = (levels) => many(levels, () => 0).reduce((inner) => [inner], 0);
const streamOf = (items, own = schema) => readStream(fromObservable(from(items)), own);
const drain = (stream, options = {}) => finish(stream.writeStream(nowhere, { trigger: 'drain', ...options }));

test('an item past 16 MB stops the query, and is named', async () => {
  await expect(drain(streamOf([{ a: 1 }, { a: 'x'.repeat(16 * MB) }]))).rejects.toMatchObject(
    failure('LIMIT_EXCEEDED', 'Item 2 of the observable'),
  );
});

test('an item that is too deep or circular is rejected', async () => {
  const circle = {};
  Object.assign(circle, { a: circle, b: circle });
  const rejected = scratch()('rejected');
  const { rows } = await drain(streamOf([{ a: nest(199) }, { a: nest(200) }, { a: nest(100_000) }, circle]), {
    rejected,
  });
  expect(rows).toEqual([{ a: nest(199) }]);
  expect(readLines(rejected).map(({ position }) => position.line)).toEqual([2, 3, 4]);
  expect(readLines(rejected)[0].reason).toContain('nested more than 200 deep');
});

test('a function may return 200 levels, and no more', async () => {
  const returning = (levels) => drain(streamOf([{ a: 1 }]).map(() => ({ a: nest(levels) })));
  expect((await returning(200)).rows).toEqual([{ a: nest(200) }]);
  for (const levels of [201, 100_000]) await expect(returning(levels)).rejects.toThrow('nested more than 200 deep');
});

test('a schema may have 4,096 columns, and no more', async () => {
  const wide = (count, make) => Object.fromEntries(many(count, (i) => [`c${i}`, make(i)]));
  const row = wide(4096, (i) => i);
  expect((await drain(streamOf([row], wide(4096, t.int)).map((each) => each))).rows).toEqual([row]);
  expect(() => streamOf([], wide(4097, t.int))).toThrow(expect.objectContaining(failure('LIMIT_EXCEEDED', '4097')));
});
