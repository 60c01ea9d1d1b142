import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { defineSource, foreachBatch, fromObservable, readStream, t, toJsonLines } from 'millrace';
import { asyncScheduler, of } from 'rxjs';
import { expect, test, vi } from 'vitest';
import { effort } from '../../support/effort.js';
import { readLines, scratch } from '../../support/folders.js';
import { failure, finish, nowhere, schedulerAt, start } from '../../support/jobs.js';

const numbers = (count, from = 0) => Array.from({ length: count }, (_, n) => ({ n: from + n }));

/** A list that is read by index, in pages of at most `pageSize`. */
function list(items, { pageSize = Infinity, ...overrides } = {}) {
  const seen = { reads: [], committed: [], closed: 0, context: undefined };
  const open = async (context) => {
    seen.context = context;
    return {
      latest: async (from = 0, maxRows) =>
        from < items.length ? Math.min(items.length, from + Math.min(maxRows, pageSize)) : undefined,
      async *read(from, to) {
        seen.reads.push([from, to]);
        yield* items.slice(from, to);
      },
      committed: async (offset) => void seen.committed.push(offset),
      close: () => void seen.closed++,
      ...overrides,
    };
  };
  return { source: defineSource({ name: 'list', open }), seen };
}

const jobOf = (source, options = {}, sink = nowhere) =>
  readStream(source, { n: t.int() }).writeStream(sink, { trigger: 'availableNow', ...options });
const fatal = (message) => Object.assign(new Error(message), { fatal: true });

test('each run goes on from the committed offset, and tells the source of it', async () => {
  const options = { checkpoint: scratch()(), batchRows: 2 };
  const items = numbers(3);
  const { source, seen } = list(items);
  expect((await finish(jobOf(source, options))).batches).toEqual([numbers(2), numbers(1, 2)]);
  items.push({ n: 3 });
  expect((await finish(jobOf(source, options))).rows).toEqual([{ n: 3 }]);
  expect(seen).toMatchObject({
    reads: [
      [undefined, 2],
      [2, 3],
      [3, 4],
    ],
    committed: [2, 3, 3, 4],
    closed: 2,
  });
  expect(seen.context.signal.aborted).toBe(true);
});

test('small pages are gathered into one batch', async () => {
  const { batches } = await finish(jobOf(list(numbers(50), { pageSize: 5 }).source), {
    scheduler: schedulerAt(() => 0),
  });
  expect(batches).toEqual([numbers(50)]);
});

test('an item that cannot be read is rejected with its number, in a later run too', async () => {
  const at = scratch();
  const items = [{ n: 1 }, '{\n"n": 2}', Buffer.from('{"n":3}')];
  await finish(jobOf(list(items).source, { checkpoint: at() }));
  items.push({ n: 'x' }, { n: 4, text: 'x'.repeat(2 ** 24) }, { n: 5 });
  expect((await finish(jobOf(list(items).source, { checkpoint: at() }))).rows).toEqual([{ n: 5 }]);
  expect(readLines(at('rejected'))).toMatchObject([
    { kind: 'unreadable', position: { source: 'list', line: 4 } },
    { position: { line: 5 }, raw: expect.stringContaining('more than 16 MB') },
  ]);
});

test('every item comes once, whatever the ranges, the batches and the failures are', async () => {
  const sizes = fc.array(fc.nat(7), { minLength: 1, maxLength: 6 });
  const failures = fc.array(fc.nat(12), { maxLength: 4 });
  await fc.assert(
    fc.asyncProperty(sizes, fc.integer({ min: 1, max: 9 }), failures, async (sizes, batchRows, failAt) => {
      const at = scratch();
      const items = numbers(sizes.reduce((sum, size) => sum + size));
      const rest = [...items];
      const pages = sizes.map((size) => rest.splice(0, size));
      let [countdown, deleted] = [-1, 0];
      const step = (result) => {
        if (countdown-- === 0) throw fatal('planned failure');
        return result;
      };
      const { source } = list([], {
        latest: (from = { page: 0 }) => step(from.page < pages.length ? { page: from.page + 1 } : null),
        *read(_, { page }) {
          if (page <= deleted) throw fatal('this page was committed, and is deleted');
          for (const item of pages[page - 1]) yield step(item);
        },
        committed({ page }) {
          deleted = step(page);
        },
      });
      const job = jobOf(source, { batchRows }, [toJsonLines(at('out')), foreachBatch(step)]);
      for (countdown of failAt) await finish(job).catch((error) => expect(error.message).toContain('planned failure'));
      countdown = -1;
      await finish(job);
      expect([readLines(at('out')), deleted]).toEqual([items, pages.length]);
    }),
    { numRuns: effort(20, 1000) },
  );
});

test('a batch that a crash left unfinished is run again without the source, which may have changed', async () => {
  const options = { checkpoint: scratch()() };
  const broken = foreachBatch(() => Promise.reject(new Error('down')));
  await expect(finish(jobOf(list(numbers(2)).source, options, broken))).rejects.toThrow('down');
  const { source, seen } = list(numbers(3, 10));
  expect((await finish(jobOf(source, options))).rows).toEqual([...numbers(2), { n: 12 }]);
  expect(seen.reads).toEqual([[2, 3]]);
});

test('a call that fails is retried, and a read that fails half way doubles nothing', async () => {
  const tries = { open: 0, latest: 0, read: 0, committed: 0 };
  const failOnce = (method, result) => {
    if (tries[method]++ === 0) throw new Error('not now');
    return result;
  };
  const opened = {
    latest: (from) => failOnce('latest', from ? undefined : 'end'),
    async *read() {
      yield { n: 0 };
      failOnce('read');
      yield { n: 1 };
    },
    committed: () => failOnce('committed'),
  };
  const { rows } = await finish(jobOf(defineSource({ name: 'flaky', open: () => failOnce('open', opened) })));
  expect([rows, tries]).toEqual([numbers(2), { open: 2, latest: 3, read: 2, committed: 2 }]);
});

test('a run that ends gives up after two minutes, and shows no login', async () => {
  let now = 0;
  const latest = () => {
    now += 50_000;
    throw new Error('fetch failed', { cause: new Error('no answer from https://ada:secret@api.test/x') });
  };
  const warnings = [];
  const environment = { scheduler: schedulerAt(() => now), log: (line) => warnings.push(line) };
  await expect(finish(jobOf(list([], { latest }).source), environment)).rejects.toMatchObject(
    failure(
      'SOURCE_FAILED',
      'The source "list" failed in latest: fetch failed (no answer from https://***@api.test/x).',
    ),
  );
  expect(warnings[0]).toContain('The source "list" fails: latest: fetch failed');
});

test.each([
  ['a Date', { latest: () => ({ since: new Date(0) }) }, 'SOURCE_FAILED', 'an offset must be plain JSON'],
  ['a bigint', { latest: () => 5n }, 'SOURCE_FAILED', 'holds 5n'],
  ['NaN', { latest: () => [Number.NaN] }, 'SOURCE_FAILED', 'holds NaN'],
  ['a read that gives nothing', { read: () => undefined }, 'SOURCE_FAILED', 'must give an array or an async iterable'],
  ['false', { latest: (from) => !from && 1 }, 'SOURCE_FAILED', 'Give undefined if nothing is new'],
  ['an empty cursor', { latest: (from) => (from ? '' : 1) }, 'SOURCE_FAILED', 'Give undefined if nothing is new'],
  ['a read that gives bytes', { read: () => Buffer.from('{"n":1}') }, 'SOURCE_FAILED', 'Split those into items'],
  ['a stream of bytes', { read: () => new PassThrough().end('{"n":1}') }, 'SOURCE_FAILED', 'Split those into items'],
  ['no read', { read: undefined }, 'INVALID_OPTION', 'has no method read'],
])('%s is refused at once', async (_, overrides, code, message) => {
  await expect(finish(jobOf(list(numbers(1), overrides).source))).rejects.toMatchObject(failure(code, message));
});

test('the definition is checked', () => {
  expect(() => defineSource({ open() {} })).toThrow('The name of defineSource');
  expect(() => defineSource({ name: 'a', latest() {} })).toThrow('has no option "latest"');
});

test('another name is another source', async () => {
  const options = { checkpoint: scratch()() };
  await finish(jobOf(list(numbers(1)).source, options));
  await expect(finish(jobOf(defineSource({ name: 'other', open() {} }), options))).rejects.toMatchObject(
    failure('CHECKPOINT_MISMATCH', 'was the source defined as "list"'),
  );
});

test('a stop does not wait for a call that hangs', async () => {
  const latest = vi.fn(() => new Promise(() => undefined));
  const { source, seen } = list([], { latest });
  const { query, warnings } = await start(jobOf(source, { trigger: 20 }));
  await vi.waitFor(() => expect(latest).toHaveBeenCalled());
  await query.stop();
  await query.awaitTermination();
  expect([seen.context.signal.aborted, seen.closed, warnings]).toEqual([true, 1, []]);
});

test('a source that always has something new waits for the next trigger', async () => {
  const latest = vi.fn((from) => (from ?? 99) + 1);
  const { query, rows } = await start(jobOf(list(numbers(1000), { latest }).source, { trigger: '1h' }));
  await vi.waitFor(() => expect(rows).toHaveLength(101));
  await sleep(50);
  await query.stop();
  expect(latest).toHaveBeenCalledTimes(2);
});

test('a drain reads to the end, and concat goes on to what follows', async () => {
  const stream = (source, name) => readStream(source, { n: t.int() }, { name });
  const job = stream(list(numbers(5), { pageSize: 2 }).source, 'old')
    .concat(stream(fromObservable(of({ n: 5 })), 'new'))
    .writeStream(nowhere, { trigger: 'drain', batchRows: 2, checkpoint: scratch()() });
  expect((await finish(job)).rows).toEqual(numbers(6));
});

test('an offset with its members in another order is nothing new', async () => {
  const latest = (from) => (from ? { b: 2, a: 1 } : { a: 1, b: 2 });
  expect((await finish(jobOf(list([], { latest, read: () => numbers(1) }).source))).rows).toEqual(numbers(1));
});

test('an offset that falls is warned of', async () => {
  const offsets = [2, 1];
  const { warnings } = await finish(jobOf(list(numbers(2), { latest: () => offsets.shift() }).source));
  expect(warnings).toEqual([expect.stringContaining('items may come twice')]);
});

test('a source whose offset moves for ever without items is warned of, and can be stopped', async () => {
  const latest = vi.fn((from = 0) => (from < 10_000 ? from + 1 : undefined));
  const { query, warnings } = await start(jobOf(list([], { latest, read: () => [] }).source));
  await vi.waitFor(() => expect(warnings).toEqual([expect.stringContaining('with no items')]), { interval: 1 });
  await query.stop();
  expect(latest.mock.calls.length).toBeLessThan(10_000);
});

test('a read that a stop cuts short is ended, and a close that hangs is left behind', async () => {
  const events = [];
  async function* read() {
    try {
      for (events.push('begun'); ; await sleep(1)) yield { n: 1 };
    } finally {
      events.push('ended');
    }
  }
  const { source } = list(numbers(1), { read, close: () => new Promise(() => undefined) });
  const scheduler = {
    now: () => asyncScheduler.now(),
    schedule: (work, delay = 0, state = undefined) => asyncScheduler.schedule(work, delay / 50, state),
  };
  const { query, warnings } = await start(jobOf(source), { scheduler });
  await vi.waitFor(() => expect(events).toEqual(['begun']));
  await query.stop();
  expect([events, warnings]).toEqual([['begun', 'ended'], [expect.stringContaining('failed in close')]]);
});

test("a failure does not show an address's query, which often holds a key", async () => {
  const latest = () => Promise.reject(fatal('GET https://api.test/v1?after=3&key=secret failed'));
  await expect(finish(jobOf(list([], { latest }).source))).rejects.toMatchObject(
    failure('SOURCE_FAILED', 'GET https://api.test/v1?*** failed'),
  );
});

test("a mistake in the connector's code is shown with its place", async () => {
  let now = 0;
  const latest = (from) => {
    now += 200_000;
    return from.id;
  };
  await expect(finish(jobOf(list([], { latest }).source), { scheduler: schedulerAt(() => now) })).rejects.toThrow(
    /\(reading 'id'\) \(at .*source\.test\.ts:\d+\)/,
  );
});
