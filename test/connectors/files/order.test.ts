import { appendFileSync, mkdirSync, rmSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { count, foreachBatch, fromFiles, last, readStream, t, toJsonLines, tumbling } from 'millrace';
import { describe, expect, test } from 'vitest';
import { realEnvironment } from '../../../src/engine/process.js';
import { cli } from '../../support/cli.js';
import { duckdb, literal } from '../../support/duckdb.js';
import { effort } from '../../support/effort.js';
import { allFiles, jsonLines, readLines, save, scratch } from '../../support/folders.js';
import { changesByHand, failure, finish, nowhere } from '../../support/jobs.js';

const START = Date.UTC(2024, 0, 1);
const schema = { ts: t.timestamp(), usr: t.string(), tmp: t.double(), n: t.int() };
const byTime = (rows) => rows.toSorted((a, b) => a.ts - b.ts);
const numbersOf = (rows) => rows.map(({ n }) => n).sort((a, b) => a - b);
const csv = (rows) => `ts,usr,tmp,n\n${rows.map(({ ts, usr, tmp, n }) => `${ts},${usr},${tmp},${n}\n`).join('')}`;
const formats = { csv, jsonl: jsonLines, array: JSON.stringify, gzip: (rows) => gzipSync(csv(rows)) };
// So little memory that a few dozen rows spill.
const CRAMPED = { memoryBytes: 2 ** 15 };

/** A disk that fails for good at its `nth` rename, as if the process had died there. */
function dyingDisk(nth) {
  const { disk } = realEnvironment;
  let left = nth;
  const guard =
    (call, cost) =>
    (...args) => {
      left -= cost;
      return left < 0 ? Promise.reject(new Error('died')) : call(...args);
    };
  return { ...disk, rename: guard(disk.rename, 1), remove: guard(disk.remove, 0), writeNew: guard(disk.writeNew, 0) };
}

function changesOf(rows) {
  const latest = new Map();
  return rows.filter(({ usr, tmp }) => latest.get(usr) !== tmp && latest.set(usr, tmp));
}

function firstsOf(rows) {
  const until = new Map();
  return rows.filter(({ usr, ts }) => !(ts < until.get(usr)) && until.set(usr, ts + 3000));
}

function windowsOf(rows) {
  const windows = new Map();
  for (const { ts, usr, n } of rows) {
    const name = `${usr} ${Math.floor(ts / 5000)}`;
    windows.set(name, { n: 1000 * n + (((windows.get(name)?.n ?? 0) % 1000) + 1) });
  }
  return [...windows.values()];
}

const timed = (stream) => stream.withEventTime('ts');
const marked = (stream) => stream.withWatermark('ts', 0);
const changes = (stream) => stream.dropUnchanged({ key: 'usr', value: 'tmp' });
const firsts = (stream) => stream.deduplicate({ key: 'usr', within: '3s' });
const jobs = {
  changes: [(stream) => changes(timed(stream)), changesOf],
  'changes with a watermark': [(stream) => changes(marked(stream)), changesOf],
  dedup: [(stream) => firsts(timed(stream)), firstsOf],
  'dedup with a watermark': [(stream) => firsts(marked(stream)), firstsOf],
  'a state function': [changesByHand, changesOf],
  "Spark's dropDuplicates": [(stream) => marked(stream).dropDuplicates('ts', 'n'), (rows) => rows],
  'a window': [
    (stream) =>
      marked(stream)
        .groupByKey('usr')
        .window(tumbling('5s'))
        .aggregate({ rows: count(), newest: last('n') })
        .map(({ rows, newest }) => ({ n: 1000 * newest + rows }), { n: t.int() }),
    windowsOf,
  ],
};

const reading = fc.record({ second: fc.nat(20), usr: fc.constantFrom('a', 'b', 'c'), tmp: fc.nat(1) });
const file = fc.record({
  rows: fc.array(reading, { minLength: 1, maxLength: 25, size: 'max' }),
  order: fc.constantFrom('shuffled', 'oldest first', 'newest first'),
  format: fc.constantFrom(...Object.keys(formats)),
});
const attempt = fc.record({
  batchRows: fc.oneof(fc.integer({ min: 1, max: 12 }), fc.integer({ min: 1, max: 200 })),
  isCramped: fc.boolean(),
  diesAt: fc.nat(25),
});

/** Writes the files, and gives their rows in source order. */
function saveFiles(at, files) {
  let n = 0;
  return files.flatMap(({ rows, order, format }, i) => {
    const sign = { shuffled: 0, 'oldest first': 1, 'newest first': -1 }[order];
    const own = rows
      .toSorted((a, b) => sign * (a.second - b.second))
      .map(({ second, usr, tmp }) => ({ ts: START + 1000 * second, usr, tmp, n: n++ }));
    save(at(`in/${i}`), formats[format](own));
    return own;
  });
}

test.each(Object.keys(jobs))('%s over files is that of the sorted rows, for any cut and crashes', async (name) => {
  const [steps, model] = jobs[name];
  const story = [fc.array(file, { minLength: 1, maxLength: 4 }), fc.array(attempt, { minLength: 1, maxLength: 4 })];
  await fc.assert(
    fc.asyncProperty(...story, async (files, attempts) => {
      const at = scratch();
      const rows = saveFiles(at, files);
      for (const [i, { batchRows, isCramped, diesAt }] of attempts.entries()) {
        const job = steps(readStream(fromFiles(at('in')), schema)).writeStream(toJsonLines(at('out')), {
          trigger: 'drain',
          batchRows,
        });
        const disk = dyingDisk(i === attempts.length - 1 ? Number.POSITIVE_INFINITY : diesAt);
        await finish(job, { disk, ...(isCramped && CRAMPED) }).catch((error) => expect(error.message).toBe('died'));
      }
      expect(readLines(at('out_rejected'))).toEqual([]);
      expect(numbersOf(readLines(at('out')))).toEqual(numbersOf(model(byTime(rows))));
    }),
    { numRuns: effort(12, 1000) },
  );
});

const rowsAt = (seconds, first = 0) =>
  seconds.map((second, i) => ({ ts: START + 1000 * second, usr: 'a', tmp: second, n: first + i }));
const copyOf = (at, sink, options, source = {}) =>
  timed(readStream(fromFiles(at('in'), source), schema)).writeStream(sink, {
    trigger: 'availableNow',
    checkpoint: at('checkpoint'),
    rejected: at('rejected'),
    ...options,
  });
const secondsOf = (batches) => batches.map((rows) => rows.map(({ tmp }) => tmp));
const failingIn = (id, seen = []) =>
  foreachBatch((rows, batchId) => {
    seen.push(rows);
    if (batchId === id) throw new Error('no');
  });

test('input that fits one batch, or is in order, is emitted as it was read', async () => {
  const at = scratch({ 'in/a': csv(rowsAt([2, 1])), 'in/b': csv(rowsAt([4, 3])), 'in/c': csv(rowsAt([5, 6])) });
  expect(secondsOf((await finish(copyOf(at, nowhere, { batchRows: 3 }))).batches)).toEqual([
    [2, 1],
    [4, 3],
    [5, 6],
  ]);
});

test('a batch that is run again has the same rows in the same order, and each bad row is rejected once', async () => {
  const at = scratch({ 'in/a': `${csv(rowsAt([9, 3, 3, 7]))}bad\n`, 'in/b': csv(rowsAt([3, 8, 1, 4], 4)) });
  const seen = [];
  await expect(finish(copyOf(at, failingIn(1, seen), { batchRows: 3 }))).rejects.toThrow('no');
  const { batches } = await finish(copyOf(at, nowhere, { batchRows: 2 }));
  expect(batches[0]).toEqual(seen[1]);
  expect([seen[0], ...batches].map((rows) => rows.map(({ n }) => n))).toEqual([
    [6, 1, 2],
    [4, 7, 3],
    [5, 0],
  ]);
  expect(readLines(at('rejected'))).toMatchObject([{ raw: 'bad', position: { line: 6 } }]);
});

test('files that come while a backlog is unfinished are sorted in with what is left of it', async () => {
  const at = scratch({ 'in/a': csv(rowsAt([9, 7, 5, 3, 8, 6])) });
  await expect(finish(copyOf(at, failingIn(1), { batchRows: 2 }))).rejects.toThrow('no');
  save(at('in/b'), csv(rowsAt([10, 2, 8.5, 1, 0])));
  await expect(finish(copyOf(at, failingIn(3), { batchRows: 2 }))).rejects.toThrow('no');
  expect(secondsOf((await finish(copyOf(at, nowhere, { batchRows: 2 }))).batches)).toEqual([[2, 8], [8.5, 9], [10]]);
});

test('a file whose rows still wait has to stay, or be recorded as a gap', async () => {
  const at = scratch({ 'in/a': csv(rowsAt([9, 1])), 'in/b': csv(rowsAt([8, 2, 3, 4])) });
  await expect(finish(copyOf(at, failingIn(1), { batchRows: 2 }))).rejects.toThrow('no');
  rmSync(at('in/a'));
  await expect(finish(copyOf(at, nowhere, { batchRows: 2 }))).rejects.toMatchObject(failure('INPUT_GONE', at('in/a')));
  const { rows } = await finish(copyOf(at, nowhere, { batchRows: 2 }, { skipMissing: true }));
  expect(rows.at(-1).tmp).toBe(8);
  expect(readLines(at('rejected'))).toMatchObject([{ kind: 'gap', position: { source: at('in/a') } }]);
});

test('a local time of a repeated hour is the same when its file is read again', async () => {
  const day = (usr) =>
    `ts,usr\n${['01:40', '02:10', '02:40', '02:10', '02:40', '03:10'].map((time) => `2024-10-27 ${time},${usr}\n`).join('')}`;
  const at = scratch({ 'in/a': day('a'), 'in/b': day('b') });
  const job = (sink) =>
    readStream(fromFiles(at('in')), { ts: t.timestamp({ zone: 'Europe/Berlin' }), usr: t.string() })
      .withEventTime('ts')
      .dropUnchanged({ key: 'usr', value: 'ts' })
      .writeStream(sink, { trigger: 'availableNow', checkpoint: at('checkpoint'), batchRows: 3 });
  const seen = [];
  await expect(finish(job(failingIn(1, seen)))).rejects.toThrow('no');
  const { rows } = await finish(job(nowhere));
  const minutes = [...seen[0], ...rows].map(({ ts }) => (ts - Date.UTC(2024, 9, 26, 23, 40)) / 60_000);
  expect(minutes).toEqual([0, 30, 60, 90, 120, 150].flatMap((minute) => [minute, minute]));
});

test('a row without a time is rejected, and holds no other up', async () => {
  const at = scratch({ in: jsonLines([{ ts: 3000 }, { ts: null }, { ts: 1000 }, { ts: null }, { ts: 2000 }]) });
  const job = timed(readStream(fromFiles(at('in')), { ts: t.timestamp().nullable() }))
    .dropUnchanged({ value: 'ts' })
    .writeStream(nowhere, { trigger: 'drain', batchRows: 1, rejected: at('rejected') });
  expect((await finish(job, CRAMPED)).rows).toEqual([{ ts: 1000 }, { ts: 2000 }, { ts: 3000 }]);
  expect(readLines(at('rejected')).map(({ position }) => position.line)).toEqual([2, 4]);
});

test('a time that withColumns replaces does not order the input', async () => {
  const at = scratch({ in: 'ts,real\n3000,1000\n2000,2000\n1000,3000\n' });
  const job = readStream(fromFiles(at('in')), { ts: t.timestamp(), real: t.timestamp() })
    .withColumns({ ts: t.timestamp() }, ({ real }) => ({ ts: real }))
    .withEventTime('ts')
    .dropUnchanged({ value: 'real' })
    .writeStream(nowhere, { trigger: 'drain', batchRows: 1 });
  expect((await finish(job)).rows.map(({ ts }) => ts)).toEqual([1000, 2000, 3000]);
});

test('why finds each row of a sorted backlog in its file', async () => {
  const at = scratch({ 'in/a': 'ts,v\n4,1\n3,1\n2,2\n', 'in/b': 'ts,v\n5,2\n1,2\n' });
  expect((await cli(at(), 'changes in --time ts --value v --out out --batch-rows 2')).status).toBe(0);
  const fates = (await cli(at(), 'why out_checkpoint --json')).rows();
  expect(fates.map(({ place, fate }) => `${place} ${fate}`).sort()).toEqual([
    'in/a:2 repeat',
    'in/a:3 kept',
    'in/a:4 repeat',
    'in/b:2 kept',
    'in/b:3 kept',
  ]);
  expect((await cli(at(), 'state out_checkpoint')).stdout).toMatch(/in\/a: 4 lines read/);
});

describe('input of over 64 MB', () => {
  const SECONDS = 24_000;
  const DEVICES = 20;
  const PADDING = 'x'.repeat(100);
  const lineOf = (second, device) =>
    `{"ts":${START + 1000 * second},"usr":"d${device}","tmp":${(second / 100) | 0},"note":"${PADDING}"}\n`;
  const range = (length) => Array.from({ length }, (_, i) => i);
  const all = range(SECONDS * DEVICES);
  const inTime = (i) => lineOf((i / DEVICES) | 0, i % DEVICES);
  const byDevice = (i) => lineOf(i % SECONDS, (i / SECONDS) | 0);
  const cut = (lines, files) =>
    range(files).map((i) => lines.slice((i * lines.length) / files, ((i + 1) * lines.length) / files).join(''));
  const layouts = {
    'newest first': () => cut(all.map(inTime).reverse(), 1),
    'a file for each device': () => cut(all.map(byDevice), DEVICES),
    'grouped by device in one file': () => cut(all.map(byDevice), 1),
    shuffled: () =>
      cut(
        all.map((i) => inTime((i * 100_003) % all.length)),
        3,
      ),
    'in order but for one small file, named last': () => {
      const [first, ...others] = cut(all.map(inTime), 400);
      return [...others, first];
    },
    'gzipped, with its last file newest first': () => {
      const lines = all.map(inTime);
      const texts = [lines.slice(9000).join(''), lines.slice(0, 9000).reverse().join('')];
      return texts.map((text) => gzipSync(text, { level: 1 }));
    },
  };

  test.each(Object.keys(layouts))('large input makes no row late: %s', async (name) => {
    const at = scratch(Object.fromEntries(layouts[name]().map((content, i) => [`in/${i}`, content])));
    const { stdout } = await cli(
      at(),
      'changes in --key usr --time ts --value tmp --out out --json --batch-rows 30000',
    );
    expect(JSON.parse(stdout)).toMatchObject({ inputRows: all.length, outputRows: all.length / 100, lateRows: 0 });
    const [{ odd }] = await duckdb(
      `SELECT count(*)::INT AS odd FROM ${literal(at('out/*.parquet'))} WHERE epoch(ts) % 100 != 0`,
    );
    expect(odd).toBe(0);
    expect(allFiles(at('out_checkpoint')).filter((path) => path.includes('spill'))).toEqual([]);
  });

  test('large input that is in order, but for rows a few places off, is not read to its end before the first batch', async () => {
    const at = scratch();
    mkdirSync(at('in'));
    const order = all.map((i) => (i % 1000 === 0 && i > 5000 ? i - 5000 : i));
    for (const text of cut(order.map(inTime), 10)) appendFileSync(at('in/a'), text);
    const stream = readStream(fromFiles(at('in')), { ts: t.timestamp() }).withEventTime('ts');
    const job = stream.writeStream(failingIn(3), { trigger: 'drain', checkpoint: at('checkpoint'), batchRows: 30_000 });
    await expect(finish(job)).rejects.toThrow('no');
    const read = /([\d,]+) lines read/.exec((await cli(at(), 'state checkpoint')).stdout)[1];
    expect(Number(read.replace(',', ''))).toBeLessThan(all.length / 2);
    const { batches } = await finish(stream.writeStream(nowhere, { trigger: 'drain', checkpoint: at('checkpoint') }));
    expect(batches[0].at(-1).ts).toBeLessThanOrEqual(batches[1].reduce((least, { ts }) => Math.min(least, ts), 2e12));
  });

  test('Parquet files whose names are against their times make no row late', async () => {
    const at = scratch();
    mkdirSync(at('in'));
    for (const [i, time] of ['to_timestamp(1.7e9 + range)', "strftime(to_timestamp(1.6e9 + range), '%c')"].entries())
      await duckdb(
        `COPY (SELECT ${time} AS ts, range // 1000 AS v, repeat(md5(range::TEXT), 4) AS note FROM range(600000))
         TO ${literal(at(`in/${i}.parquet`))}`,
      );
    const { stdout } = await cli(at(), 'changes in --time ts --value v --out out --json --batch-rows 100000');
    expect(JSON.parse(stdout)).toMatchObject({ inputRows: 1_200_000, outputRows: 1200, lateRows: 0 });
    const [{ odd }] = await duckdb(
      `SELECT count(*)::INT AS odd FROM ${literal(at('out/*.parquet'))} WHERE epoch(ts) % 1000 != 0`,
    );
    expect(odd).toBe(0);
  });
});
