import { foreachBatch, fromObservable, readStream, t } from 'millrace';
import { concat, map, NEVER, of, range, Subject, throwError } from 'rxjs';
import { expect, test } from 'vitest';
import { readLines, scratch } from '../support/folders.js';
import { failure, finish, nowhere, start } from '../support/jobs.js';

const jobOf = (items$, options = {}, sourceOptions = {}, sink = nowhere) =>
  readStream(fromObservable(items$, sourceOptions), { n: t.int() }).writeStream(sink, options);
const counting = (count) => range(0, count).pipe(map((n) => ({ n })));

test('items are objects, JSON text or bytes, and the query ends when they do', async () => {
  const at = scratch();
  const loop = {};
  loop.n = loop;
  const { rows } = await finish(
    jobOf(of({ n: 1 }, '{\n"n": 2\n}', Buffer.from('{"n":3}'), '', null, { n: 'x' }, loop, { n: 4, m: new Map() }), {
      checkpoint: at(),
    }),
  );
  expect(rows).toEqual([{ n: 1 }, { n: 2 }, { n: 3 }]);
  expect(readLines(at('rejected')).map(({ position }) => position.line)).toEqual([4, 5, 6, 7, 8]);
});

test('a stop gives waiting items a last batch', async () => {
  const items$ = new Subject();
  const { query, rows } = await start(jobOf(items$, { trigger: '1h' }));
  await query.processAllAvailable();
  items$.next({ n: 1 });
  await query.stop();
  expect([rows, items$.observed]).toEqual([[{ n: 1 }], false]);
});

test('items that were reported durable survive a failure', async () => {
  const options = { checkpoint: scratch()(), trigger: 'availableNow' };
  const durable = [];
  const broken = foreachBatch(() => Promise.reject(new Error('down')));
  await expect(
    finish(jobOf(counting(2), options, { onDurable: (count) => durable.push(count) }, broken)),
  ).rejects.toThrow('down');
  expect(durable).toEqual([2]);
  expect((await finish(jobOf(NEVER, options))).rows).toEqual([{ n: 0 }, { n: 1 }]);
});

test.each([
  ['1h', 10, 100],
  ['drain', undefined, 20],
])(
  'a producer that paces itself by onDurable gets through, with the trigger %s',
  async (trigger, maxBuffered, count) => {
    const items$ = new Subject();
    let sent = 0;
    const send = (durable) => {
      while (sent < Math.min(count, durable + 10)) items$.next({ n: sent++ });
      if (sent === count) items$.complete();
    };
    const { query, rows } = await start(jobOf(items$, { trigger }, { maxBuffered, onDurable: send }));
    send(0);
    await query.awaitTermination();
    expect(rows).toHaveLength(count);
  },
);

test.each([
  ['BUFFER_FULL', counting(10), { maxBuffered: 3 }],
  [
    'SOURCE_FAILED',
    concat(
      counting(3),
      throwError(() => new Error('unplugged')),
    ),
    {},
  ],
])('%s stops the query after the items before it', async (code, items$, options) => {
  const { query, rows } = await start(jobOf(items$, {}, options));
  await expect(query.awaitTermination()).rejects.toMatchObject(failure(code));
  expect(rows).toHaveLength(3);
});
