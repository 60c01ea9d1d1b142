import { rmSync } from 'node:fs';
import fc from 'fast-check';
import { fromFiles, readStream, toJsonLines } from 'millrace';
import { expect, test } from 'vitest';
import { nodeDisk } from '../../src/storage/node-disk.js';
import { effort } from '../support/effort.js';
import { allFiles, append, jsonLines, readLines, save, scratch } from '../support/folders.js';
import { changesBuiltIn, changesByHand, failure, finish, reading, start } from '../support/jobs.js';

const row = fc.record({ ts: fc.nat(20), usr: fc.constantFrom('a', 'b', ''), tmp: fc.constantFrom(1, 1, 2) });
const jobOf = (at, steps, options = {}, sourceOptions = {}) =>
  steps(readStream(fromFiles(at('in'), sourceOptions), reading)).writeStream(toJsonLines(at('out')), {
    trigger: 'availableNow',
    ...options,
  });
const sorted = (rows) => rows.map(({ ts, usr, tmp }) => `${new Date(ts).getTime()} ${usr} ${tmp}`).sort();

function model(rows) {
  const last = new Map();
  return rows.toSorted((a, b) => a.ts - b.ts).filter(({ usr, tmp }) => last.get(usr) !== tmp && last.set(usr, tmp));
}

test.each([changesByHand, changesBuiltIn])(
  'stopping and starting between any two batches gives the output of one run: %o',
  async (steps) => {
    await fc.assert(
      fc.asyncProperty(
        fc.array(row, { minLength: 1, maxLength: 40, size: 'max' }),
        fc.integer({ min: 1, max: 6 }),
        fc.infiniteStream(fc.boolean()),
        async (rows, batchRows, stops) => {
          const [whole, cut] = [scratch({ in: jsonLines(rows) }), scratch({ in: jsonLines(rows) })];
          await finish(jobOf(whole, steps, { batchRows }));
          for (let batches = 1; batches > 0; ) {
            const { query, progress } = await start(jobOf(cut, steps, { batchRows }));
            query.progress$.subscribe(() => stops.next().value && query.stop());
            await query.awaitTermination();
            batches = progress.length;
          }
          expect(readLines(cut('out'))).toEqual(readLines(whole('out')));
          expect(sorted(readLines(cut('out')))).toEqual(sorted(model(rows)));
        },
      ),
      { numRuns: effort(8, 100) },
    );
  },
);

/** The real disk, which dies at its nth change. */
function dyingDisk(n) {
  let left = n;
  const guard =
    (name) =>
    (...args) =>
      left-- > 0
        ? nodeDisk[name](...args)
        : Promise.reject(Object.assign(new Error('ENOSPC: no space left'), { code: 'ENOSPC', syscall: name }));
  return {
    ...nodeDisk,
    ...Object.fromEntries(['writeNew', 'rename', 'remove', 'syncFolder'].map((name) => [name, guard(name)])),
  };
}

test('a failure at any step of a batch loses and doubles nothing', async () => {
  const batches = [
    [
      { ts: 1, usr: 'a', tmp: 1 },
      { ts: 2, usr: 'b', tmp: 1 },
    ],
    [
      { ts: 4, usr: 'a', tmp: 2 },
      { ts: 3, usr: 'a', tmp: 1 },
    ],
  ];
  let failures = 0;
  for (let failed = true; failed; failures++) {
    const at = scratch({ in: `${jsonLines(batches.flat())}oops\n` });
    const job = jobOf(at, changesByHand, { batchRows: 2, retainBatches: 1 });
    const error = await finish(job, { disk: dyingDisk(failures) }).then(
      () => undefined,
      (cause) => cause,
    );
    failed = error !== undefined;
    if (failed) expect(error).toMatchObject(failure('IO_FAILED', 'Free some disk space'));
    await finish(job);
    expect(sorted(readLines(at('out')))).toEqual(sorted(model(batches.flat())));
    expect(readLines(at('out_rejected'))).toHaveLength(1);
    expect(allFiles(at()).filter((name) => name.endsWith('.tmp'))).toEqual([]);
  }
  expect(failures).toBeGreaterThan(50);
});

test('a planned batch is run again with the same rows and clock', async () => {
  const at = scratch({ in: jsonLines([{ ts: 1, usr: 'a', tmp: 1 }]) });
  const calls = [];
  const steps = (stream) =>
    stream.groupByKey('usr').flatMapGroupsWithState((_, rows, state) => {
      if (calls.push([rows.length, state.processingTime]) === 1) throw new Error('a bug');
      return rows;
    });
  await expect(finish(jobOf(at, steps))).rejects.toMatchObject(
    failure('FUNCTION_FAILED', `for key "a" in batch 0, at ${at('in')}:1: a bug`),
  );
  append(at('in'), jsonLines([{ ts: 2, usr: 'a', tmp: 1 }]));
  await finish(jobOf(at, steps));
  expect(calls).toEqual([calls[0], calls[0], [1, expect.any(Number)]]);
});

test('planned input that has gone stops the query, unless it is told to go on', async () => {
  const at = scratch({
    'in/a': jsonLines([{ ts: 1, usr: 'a', tmp: 1 }]),
    'in/b': jsonLines([{ ts: 2, usr: 'b', tmp: 1 }]),
  });
  await expect(finish(jobOf(at, (stream) => stream.map(() => null)))).rejects.toMatchObject(failure('INVALID_VALUE'));
  rmSync(at('in/a'));
  await expect(finish(jobOf(at, changesByHand))).rejects.toMatchObject(
    failure('INPUT_GONE', /in\/a: lines 1 to 1 .*\n.*--skip-missing/),
  );
  expect((await finish(jobOf(at, changesByHand, {}, { skipMissing: true }))).rows).toMatchObject([{ usr: 'b' }]);
  expect(readLines(at('out_rejected'))).toMatchObject([{ reason: expect.stringContaining('were gone') }]);
});

test.each(['state', 'staged'])(
  'a stray file in the folder %s of a checkpoint does not stop a restart',
  async (folder) => {
    const at = scratch({ in: jsonLines([{ ts: 1, usr: 'a', tmp: 1 }]) });
    const job = jobOf(at, changesBuiltIn, { checkpoint: at('checkpoint') });
    await finish(job);
    save(at(`checkpoint/${folder}/Thumbs.db`), 'stray');
    append(at('in'), jsonLines([{ ts: 2, usr: 'a', tmp: 2 }]));
    await finish(job);
    expect(sorted(readLines(at('out')))).toEqual(['1 a 1', '2 a 2']);
  },
);
