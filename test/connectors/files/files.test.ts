import { copyFileSync, renameSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { fromFiles, readStream, t } from 'millrace';
import { describe, expect, test } from 'vitest';
import { allFiles, append, readLines, save, scratch } from '../../support/folders.js';
import { failure, finish, nowhere, start } from '../../support/jobs.js';
import { checkRotations, lines, rotationSteps } from './rotations.js';

const jobOf = (at, pattern, options = {}) =>
  readStream(fromFiles(at(pattern)), { n: t.int() }).writeStream(nowhere, {
    trigger: 'availableNow',
    checkpoint: at('checkpoint'),
    rejected: at('rejected'),
    ...options,
  });
const numbers = async (...args) => (await finish(jobOf(...args))).rows.map(({ n }) => n);

test('a folder is read in order of name, with numbers as numbers, and without hidden or unfinished files', async () => {
  const at = scratch({
    'in/10.json': lines(10),
    'in/9.csv': 'n\n9\n',
    'in/a/1': lines(11),
    'in/.hidden': lines(0),
    'in/_SUCCESS': '',
    'in/8.tmp': lines(0),
  });
  expect(await numbers(at, 'in')).toEqual([9, 10, 11]);
});

test('a glob chooses files, but a name that exists is taken as it is', async () => {
  const files = { 'a/1.json': lines(1), 'a/b/2.json': lines(2), 'a/3.txt': lines(3), 'a/[4].log': lines(4) };
  expect(await numbers(scratch(files), 'a/*.json')).toEqual([1]);
  expect(await numbers(scratch(files), 'a/**/*.{json,txt}')).toEqual([1, 3, 2]);
  expect(await numbers(scratch(files), 'a/[4].log')).toEqual([4]);
});

test('a path with nothing at it is an error, and leaves nothing behind', async () => {
  const at = scratch();
  await expect(numbers(at, 'nothing')).rejects.toMatchObject(failure('INPUT_NOT_FOUND', at('nothing')));
  expect(allFiles(at())).toEqual([]);
});

test('a batch splits a file only if that file alone is more than a batch', async () => {
  const at = scratch({
    'in/a': lines(1, 2),
    'in/b': lines(3, 4),
    'in/c': lines(5),
    'in/d': lines(6, 7, 8, 9),
    'in/e': lines(10),
  });
  const { batches } = await finish(jobOf(at, 'in', { batchRows: 3 }));
  expect(batches.map((rows) => rows.map(({ n }) => n))).toEqual([
    [1, 2],
    [3, 4, 5],
    [6, 7, 8],
    [9, 10],
  ]);
});

test('input of many chunks keeps its order and its line numbers, on any thread', async () => {
  const count = 400_000;
  const at = scratch({
    in: `n,text\n${Array.from({ length: count }, (_, n) => `${n === 333_333 ? 'x' : n},"two\nlines, of ""${n % 999}"" text"\n`).join('')}`,
  });
  const job = readStream(fromFiles(at('in')), { n: t.int(), text: t.string() }).writeStream(nowhere, {
    trigger: 'drain',
    batchRows: 150_000,
    rejected: at('rejected'),
  });
  const { rows } = await finish(job);
  expect(rows).toHaveLength(count - 1);
  expect(
    rows.filter(({ n, text }, i) => n !== i + Number(i >= 333_333) || text !== `two\nlines, of "${n % 999}" text`),
  ).toEqual([]);
  expect(readLines(at('rejected'))).toMatchObject([{ position: { line: 2 + 2 * 333_333 } }]);
});

describe('a file that grows', () => {
  test.each([
    ['JSON Lines', '', lines, Buffer.from],
    ['CSV', 'Title\nn,m\n', (...all) => all.map((n) => `${n},0\r\n`).join(''), Buffer.from],
    ['UTF-16', '\ufeff', lines, (text) => Buffer.from(text, 'utf16le')],
    ['gzip', '', lines, gzipSync],
  ])('a growing file of %s is read once', async (_, head, write, encode) => {
    const at = scratch({ in: encode(head + write(1, 2)) });
    expect(await numbers(at, 'in')).toEqual([1, 2]);
    expect(await numbers(at, 'in')).toEqual([]);
    append(at('in'), encode(write(2, 3)));
    expect(await numbers(at, 'in')).toEqual([2, 3]);
  });

  test('a JSON array that is written again with more in it gives only the new rows', async () => {
    const array = (count) =>
      `${JSON.stringify(
        Array.from({ length: count }, (_, n) => ({ n })),
        null,
        1,
      )}\n`;
    const at = scratch({ in: array(2) });
    expect(await numbers(at, 'in')).toEqual([0, 1]);
    save(at('in'), array(4));
    expect(await numbers(at, 'in')).toEqual([2, 3]);
  });

  test('a last line without a break waits until the file is quiet', async () => {
    const at = scratch();
    writeFileSync(at('in'), 'n\n1\n2');
    const run = await start(jobOf(at, 'in', { trigger: 20 }));
    await expect.poll(() => run.rows, { interval: 5 }).toEqual([{ n: 1 }]);
    await run.query.processAllAvailable();
    await run.query.stop();
    expect(run.rows).toEqual([{ n: 1 }, { n: 2 }]);
  });

  test('if a last line grows after it was read, a warning says so, and the rest of it is no row', async () => {
    const at = scratch({ in: 'n\n1\n2' });
    expect(await numbers(at, 'in')).toEqual([1, 2]);
    append(at('in'), '3\n4\n5');
    expect(await finish(jobOf(at, 'in'))).toMatchObject({
      rows: [{ n: 4 }],
      warnings: [expect.stringMatching(/in:3: this line has grown/), expect.stringContaining('ended mid-line before')],
    });
    append(at('in'), '\n6\n');
    expect(await finish(jobOf(at, 'in'))).toMatchObject({ rows: [{ n: 5 }, { n: 6 }], warnings: [] });
    expect(readLines(at('rejected'))).toMatchObject([{ raw: '3', position: { line: 3 } }]);
  });

  test('half a line that was rejected is read again when it is whole', async () => {
    const at = scratch({ in: `${lines(1)}{"n":` });
    expect(await numbers(at, 'in')).toEqual([1]);
    append(at('in'), `2}\n${lines(3)}`);
    expect(await numbers(at, 'in')).toEqual([2, 3]);
  });

  test('a row that stopped a strict run can be mended in place', async () => {
    const at = scratch({ in: lines(1, 2, 'oops', 4) });
    await expect(numbers(at, 'in', { strict: true, batchRows: 2 })).rejects.toMatchObject(failure('BAD_ROW', 'in:3:'));
    save(at('in'), lines(1, 2, 3, 4));
    expect(await numbers(at, 'in', { strict: true })).toEqual([3, 4]);
  });
});

describe('a file is known by its content', () => {
  test.each(['in', 'in/app.log'])(
    'each row is read once through any appends and rotations, reading %s',
    async (pattern) => {
      await fc.assert(
        fc.asyncProperty(rotationSteps, (steps) => checkRotations(scratch(), steps, (at) => numbers(at, pattern))),
        { numRuns: 25 },
      );
    },
  );

  test('a file that was rotated out of the pattern is still followed', async () => {
    const at = scratch({ 'in/app.log': lines(1) });
    await numbers(at, 'in/app.log');
    renameSync(at('in/app.log'), at('in/app.log.1'));
    save(at('in/app.log'), lines(2));
    expect(await numbers(at, 'in/app.log')).toEqual([2]);
    append(at('in/app.log.1'), lines(3));
    expect(await numbers(at, 'in/app.log')).toEqual([3]);
  });

  test('a file that is replaced by other content is read from its start', async () => {
    const at = scratch({ in: 'n\n1\n' });
    await numbers(at, 'in');
    save(at('in'), 'n\n7\n8\n');
    expect(await finish(jobOf(at, 'in'))).toMatchObject({
      rows: [{ n: 7 }, { n: 8 }],
      warnings: [expect.stringContaining('from its start')],
    });
  });

  test('a file that goes and comes back is not read again', async () => {
    const at = scratch({ 'in/a': lines(1), 'in/b': lines(2) });
    await numbers(at, 'in');
    copyFileSync(at('in/a'), at('away'));
    rmSync(at('in/a'));
    append(at('in/b'), lines(3));
    expect(await numbers(at, 'in')).toEqual([3]);
    renameSync(at('away'), at('in/z'));
    expect(await numbers(at, 'in')).toEqual([]);
  });
});

describe('a new file with the inode, size and time of an old one', () => {
  // Writing over a file keeps its number, as a file system that reuses numbers does.
  const restore = (path, content) => {
    writeFileSync(path, content);
    utimesSync(path, 1e9, 1e9);
  };

  test.each([
    ['under another name', 'in/b', false],
    ['under another name, a run later', 'in/b', true],
    ['under the same name, a run later', 'in/a', true],
  ])('a new file with an old stamp is read %s', async (_, name, isLater) => {
    const at = scratch({ 'in/other': lines(0) });
    restore(at('in/a'), lines(1));
    await numbers(at, 'in');
    renameSync(at('in/a'), at('away'));
    append(at('in/other'), isLater ? lines(9) : '');
    if (isLater) await numbers(at, 'in');
    restore(at('away'), lines(2));
    renameSync(at('away'), at(name));
    expect(await numbers(at, 'in')).toEqual([2]);
    expect(await numbers(at, 'in')).toEqual([]);
  });
});

describe('a file that starts with all of one that has gone', () => {
  const skipped = (at, from, to) =>
    expect.stringContaining(
      `${at(to)} starts with all that was read from ${at(from)}, which has gone. It is taken for the same file, so the query skips its first 16 bytes (2 lines).`,
    );

  test.each([
    ['a run with rows', lines(9)],
    ['a run without rows', ''],
    ['no run', undefined],
  ])('a file that starts as a gone one continues it with a warning, after %s', async (_, between) => {
    const at = scratch({ 'in/day-1': lines(1, 2), 'in/other': lines(0) });
    await numbers(at, 'in');
    rmSync(at('in/day-1'));
    append(at('in/other'), between ?? '');
    if (between !== undefined) await numbers(at, 'in');
    save(at('in/day-10'), lines(1, 2, 3));
    expect(await finish(jobOf(at, 'in'))).toMatchObject({
      rows: [{ n: 3 }],
      warnings: [skipped(at, 'in/day-1', 'in/day-10')],
    });
    save(at('in/copy'), lines(1, 2));
    expect(await finish(jobOf(at, 'in'))).toMatchObject({ rows: [{ n: 1 }, { n: 2 }], warnings: [] });
  });

  test('a running query warns once of a continued file, also if no row is left to read', async () => {
    const at = scratch({ 'in/a': lines(1, 2) });
    const run = await start(jobOf(at, 'in', { trigger: '1h' }));
    await run.query.processAllAvailable();
    rmSync(at('in/a'));
    await run.query.processAllAvailable();
    save(at('in/a.1'), lines(1, 2));
    await run.query.processAllAvailable();
    await run.query.processAllAvailable();
    await run.query.stop();
    expect(run.warnings).toEqual([skipped(at, 'in/a', 'in/a.1')]);
  });

  test('of many continued files, ten are named and the rest are counted', async () => {
    const all = Array.from({ length: 15 }, (_, n) => n);
    const at = scratch(Object.fromEntries(all.map((n) => [`in/old/${n}`, lines(n)])));
    await numbers(at, 'in');
    rmSync(at('in/old'), { recursive: true });
    for (const n of all) save(at(`in/new/${n}`), lines(n, -1));
    const { warnings } = await finish(jobOf(at, 'in'));
    expect([warnings.length, warnings.at(-1)]).toEqual([11, expect.stringContaining('5 more files')]);
  });

  test.each(['app.log.1', 'app-2024-01-31.log'])('a rotation to %s is no cause for a warning', async (name) => {
    const at = scratch({ 'in/app.log': lines(1) });
    await numbers(at, 'in');
    append(at('in/app.log'), lines(2));
    renameSync(at('in/app.log'), at(`in/${name}`));
    expect(await finish(jobOf(at, 'in'))).toMatchObject({ rows: [{ n: 2 }], warnings: [] });
    renameSync(at(`in/${name}`), at('in/kept'));
    expect(await finish(jobOf(at, 'in'))).toMatchObject({ rows: [], warnings: [] });
  });

  test('no sequence of rotations is cause for a warning', async () => {
    const read = async (at) => {
      const { rows, warnings } = await finish(jobOf(at, 'in'));
      expect(warnings).toEqual([]);
      return rows.map(({ n }) => n);
    };
    await fc.assert(
      fc.asyncProperty(rotationSteps, (steps) => checkRotations(scratch(), steps, read)),
      { numRuns: 25 },
    );
  });
});

test('a running query waits for a gzip file that is still being written', async () => {
  const packed = gzipSync(lines(1, 2));
  const at = scratch({ 'in/a.gz': packed.subarray(0, 15), 'in/b': lines(3) });
  const run = await start(jobOf(at, 'in', { trigger: '1h' }));
  await run.query.processAllAvailable();
  save(at('in/a.gz'), packed);
  await run.query.processAllAvailable();
  await run.query.stop();
  expect(run.rows).toEqual([{ n: 3 }, { n: 1 }, { n: 2 }]);
});
