import {
  closeSync,
  openSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { constants, gzipSync } from 'node:zlib';
import { DuckDBInstance } from '@duckdb/node-api';
import { foreachBatch, fromFiles, readStream, t } from 'millrace';
import { describe, expect, onTestFinished, test } from 'vitest';
import { maxRecordsFor } from '../../../src/formats/decoding/cell-table.js';
import { append, readLines, save, scratch } from '../../support/folders.js';
import { failure, finish, nowhere, start } from '../../support/jobs.js';
import { lines } from './rotations.js';

const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);
const csv = (numbers) => `n,text\n${numbers.map((n) => `${n},row ${n}\n`).join('')}`;
const jobOf = (at, options = {}, sink = nowhere) =>
  readStream(fromFiles(at('in')), { n: t.double() }).writeStream(sink, {
    trigger: 'availableNow',
    checkpoint: at('checkpoint'),
    rejected: at('rejected'),
    ...options,
  });
const run = async (at, options) => {
  const { rows, warnings } = await finish(jobOf(at, options));
  return { numbers: rows.map(({ n }) => n), warnings };
};
const quietly = (numbers) => ({ numbers, warnings: [] });
const warned = (numbers, part) => ({ numbers, warnings: [expect.stringContaining(part)] });
const age = (path, seconds) => utimesSync(path, Date.now() / 1000 - seconds, Date.now() / 1000 - seconds);
const moveIn = (at, name, content) => {
  save(at('next'), content);
  renameSync(at('next'), at(name));
};
const hasProc = process.platform === 'linux';

async function parquet(at, select, options = '') {
  const connection = await (await DuckDBInstance.create()).connect();
  await connection.run(`copy (${select}) to '${at('next')}' (format parquet${options})`);
  age(at('next'), 60);
  renameSync(at('next'), at('in/a'));
}

describe('a last line without a break', () => {
  test.runIf(hasProc)('a last line waits while its writer has the file open, also after a rename', async () => {
    const at = scratch({ 'in/a': 'n\n1\n2' });
    const writer = openSync(at('in/a'), 'a');
    onTestFinished(() => closeSync(writer));
    expect(await run(at)).toEqual(warned([1], 'a process has it open for writing'));
    renameSync(at('in/a'), at('in/a.1'));
    expect((await run(at)).numbers).toEqual([]);
    writeSync(writer, '1.5\n');
    expect(await run(at)).toEqual(quietly([21.5]));
  });

  test('a last line does not wait for a process that only reads', async () => {
    const at = scratch({ 'in/a': 'n\n1\n2' });
    const reader = openSync(at('in/a'), 'r');
    onTestFinished(() => closeSync(reader));
    expect(await run(at)).toEqual(quietly([1, 2]));
  });

  test('a last line is read at once if it is a whole JSON object', async () => {
    const at = scratch({ 'in/a': '{"n":1}' });
    const writer = openSync(at('in/a'), 'a');
    onTestFinished(() => closeSync(writer));
    expect(await run(at)).toEqual(quietly([1]));
  });

  const doubtful = [
    ['a multiple of 512', `n,text\n1,${'x'.repeat(498)}\n2,tw`, 'o\n'],
    ['lacks fields', 'text,n,more\none,1\none,1,1\ntwo,2', ',2\n'],
    ['NUL characters', 'n\n1\n2\0\0\0', undefined],
  ];

  test.each(doubtful)('a last line waits for a quiet hour: %s', async (reason, text) => {
    const at = scratch({ 'in/a': text });
    expect(await run(at)).toEqual(warned(expect.not.arrayContaining([2]), reason));
    age(at('in/a'), 3700);
    expect(await run(at)).toEqual(quietly([2]));
  });

  test.each(doubtful)('a doubtful last line is read at a rotation or a drain: %s', async (_, text) => {
    const [rotated, drained] = [scratch({ 'in/a': text }), scratch({ 'in/a': text })];
    for (const at of [rotated, drained]) await run(at);
    renameSync(rotated('in/a'), rotated('in/a.1'));
    save(rotated('in/a'), 'n\n3\n');
    expect(await run(rotated)).toEqual(quietly([2, 3]));
    expect(await run(drained, { trigger: 'drain' })).toEqual(quietly([2]));
  });

  test('a last line waits however long it is quiet, once the file has ended mid-line and grown', async () => {
    const at = scratch({ 'in/a': 'n,m\n1,0\n2' });
    await run(at);
    append(at('in/a'), '1.5,0\n3,0');
    age(at('in/a'), 9000);
    expect(await run(at)).toEqual(warned([21.5], 'ended mid-line before'));
    expect(readLines(at('rejected'))).toEqual([]);
  });

  test('a last line does not wait for a writer that puts the break before each row', async () => {
    const at = scratch({ 'in/a': 'n\n1' });
    await run(at);
    append(at('in/a'), '\n2');
    expect(await run(at)).toEqual(quietly([2]));
  });

  test('a last line is read again if a file with more of it takes its place', async () => {
    const at = scratch({ 'in/a': 'n\n1\n2' });
    await run(at);
    moveIn(at, 'in/a', 'n\n1\n21');
    expect(await run(at)).toEqual(warned([21], 'a:3: this line has grown'));
  });

  test('a last line leaves no rejected row in an array that is half written', async () => {
    const text = JSON.stringify(
      range(0, 4).map((n) => ({ n })),
      null,
      2,
    );
    const at = scratch({ 'in/a': text.slice(0, text.indexOf('2')) });
    expect((await run(at)).numbers).toEqual([0, 1]);
    save(at('in/a'), text);
    expect(await run(at)).toEqual(quietly([2, 3]));
    expect(readLines(at('rejected'))).toEqual([]);
  });
});

describe('a copy that sets its size first', () => {
  const text = csv(range(0, 20_000));
  test.each([
    ['plain text', Buffer.from(text)],
    ['UTF-16', Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['gzip', gzipSync(text)],
  ])('a copy that is filled in gives each row once: %s', async (_, bytes) => {
    const at = scratch({ 'in/0': 'n\n-1\n' });
    const seen = [];
    for (const written of [0, 5, 1001, 30_001, bytes.length - 9, bytes.length]) {
      save(at('in/a'), Buffer.concat([bytes.subarray(0, written)], bytes.length));
      seen.push(...(await run(at)).numbers);
    }
    expect(seen).toEqual(range(-1, 20_000));
    expect(readLines(at('rejected'))).toEqual([]);
  });

  test('the unwritten end of a copy is not taken for a row of over 16 MB', async () => {
    const at = scratch({ 'in/a': 'n\n1\n' });
    truncateSync(at('in/a'), 40e6);
    expect(await run(at)).toEqual(quietly([1]));
  });
});

describe('a longer export', () => {
  const objects = (count) => range(0, count).map((n) => ({ n }));
  test.each([
    ['blank lines at its end', (count) => `${csv(range(0, count))}\n\n`],
    ['rows of empty fields at its end', (count) => `${csv(range(0, count))},\n,\n`],
    ['a footer', (count) => `${csv(range(0, count))}\n(${count} rows affected)\n`],
    ['its time in a title', (count) => `Exported at ${count}\n${csv(range(0, count))}`],
    ['such a title and no last break', (count) => `Exported at ${count}\n${csv(range(0, count)).trim()}`],
    ['a count above its array', (count) => JSON.stringify({ count, data: objects(count), next: count })],
    ['gzip and a title', (count) => gzipSync(`Exported at ${count}\n${csv(range(0, count))}\n`)],
  ])('a longer export gives only its new rows, with %s', async (_, write) => {
    const at = scratch({ 'in/a': write(5) });
    expect((await run(at)).numbers).toEqual(range(0, 5));
    for (const [from, to] of [
      [5, 900],
      [900, 10_000],
      [10_000, 10_001],
    ]) {
      moveIn(at, 'in/a', write(to));
      const { numbers, warnings } = await run(at, { batchRows: 4000 });
      expect(numbers).toEqual(range(from, to));
      expect(warnings.join()).not.toContain('from its start');
    }
  });

  const decodedAtOnce = maxRecordsFor(1);
  test.each([
    ['before the footer', decodedAtOnce + 10],
    ['where the footer begins', decodedAtOnce],
    ['inside the footer', decodedAtOnce - 1],
  ])('a longer export of very short rows gives only its new rows, if decoding is divided %s', async (_, count) => {
    const write = (rows) => `n\n${'7\n'.repeat(rows)}Total: ${7 * rows}\n(${rows} rows affected)\n`;
    const at = scratch({ 'in/a': write(count) });
    expect((await run(at)).numbers.length).toBe(count);
    moveIn(at, 'in/a', write(count + 3));
    expect((await run(at)).numbers.length).toBe(3);
  });

  test('a longer Parquet export gives only its new rows, however its row groups are cut, unless a value has changed', async () => {
    const at = scratch({ 'in/_': '' });
    await parquet(at, 'select range::double n from range(5000)', ', row_group_size 2048');
    await run(at, { batchRows: 1500 });
    await parquet(at, 'select range::double n from range(5010)');
    expect(await run(at)).toEqual(quietly(range(5000, 5010)));
    await parquet(at, 'select if(range = 2500, 7, range)::double n from range(5011)');
    expect(await run(at)).toEqual(warned(range(0, 5011).with(2500, 7), 'from its start'));
  });

  test('a longer export has the rows of a batch that was planned from the shorter one', async () => {
    const at = scratch({ 'in/a': `Export 9\n${csv(range(0, 9))}\n` });
    const refusing = foreachBatch((rows) => (rows[0].n > 0 ? Promise.reject(new Error('away')) : undefined));
    await expect(finish(jobOf(at, { batchRows: 5 }, refusing))).rejects.toThrow('away');
    moveIn(at, 'in/a', `Export 10\n${csv(range(0, 12))}\n`);
    expect((await run(at)).numbers).toEqual(range(5, 12));
  });

  test('a longer export that is written in place gives no row twice, wherever a run finds it', async () => {
    const text = csv(range(0, 1100));
    const at = scratch({ 'in/a': csv(range(0, 1000)) });
    await run(at);
    for (const length of [0, 3, 7, 12, 15, 300, 5000, 5003]) {
      save(at('in/a'), text.slice(0, length));
      expect((await run(at)).numbers).toEqual([]);
    }
    save(at('in/a'), text);
    expect(await run(at)).toEqual(quietly(range(1000, 1100)));
  });

  const wrapped = (count) => JSON.stringify({ count, errors: [], data: objects(count) });

  test('a longer export may be empty in between, or at first', async () => {
    const at = scratch({ 'in/0': lines(-1), 'in/a': wrapped(0).replace('0', '5') });
    expect(await run(at)).toEqual(quietly([-1]));
    for (const [count, numbers] of [
      [5, range(0, 5)],
      [0, []],
      [10, range(5, 10)],
    ]) {
      save(at('in/a'), wrapped(count));
      expect(await run(at)).toEqual(quietly(numbers));
    }
    expect(readLines(at('rejected'))).toEqual([]);
  });

  test.each([
    ['in/a.1', wrapped],
    ['in/a.1.gz', (count) => gzipSync(wrapped(count))],
  ])('a longer export is known though it was rotated to %s before a run saw it', async (name, write) => {
    const at = scratch({ 'in/a': wrapped(9) });
    const refusing = foreachBatch((rows) => (rows[0].n > 0 ? Promise.reject(new Error('away')) : undefined));
    await expect(finish(jobOf(at, { batchRows: 5 }, refusing))).rejects.toThrow('away');
    save(at(name), write(12));
    save(at('in/a'), lines(100));
    expect((await run(at)).numbers.sort((a, b) => a - b)).toEqual([...range(5, 12), 100]);
    expect(await run(at)).toEqual(quietly([]));
  });

  test('an export under another header has other rows', async () => {
    const at = scratch({ 'in/a': 'n,m\n1,2\n' });
    await run(at);
    save(at('in/a'), 'm,n\n1,2\n');
    expect(await run(at)).toEqual(warned([2], 'from its start'));
  });

  test('an export that stays shorter is a new file after an hour', async () => {
    const at = scratch({ 'in/a': csv([1, 2]) });
    await run(at);
    save(at('in/a'), csv([1]));
    expect(await run(at)).toEqual(warned([], 'after a quiet hour'));
    age(at('in/a'), 3700);
    expect(await run(at)).toEqual(warned([1], 'from its start'));
  });

  test('a longer export under a new name, beside the old one, is read whole with a warning', async () => {
    const at = scratch({ 'in/a': csv([1, 2]) });
    await run(at);
    save(at('in/b'), csv([1, 2, 3]));
    expect(await run(at)).toEqual(warned([1, 2, 3], `starts with all that was read from ${at('in/a')}`));
  });
});

describe('a file that is overwritten', () => {
  const ways = [
    ['in place', (at, name, content) => save(at(name), content)],
    ['by a rename', moveIn],
  ];
  const contents = [lines, (n) => `{"n":${n}}`, (n) => `n\n${n}`, (n) => `n\n${n}\n`];

  test.each(ways)('a file overwritten %s with what it had before gives that again', async (_, write) => {
    for (const content of contents) {
      const at = scratch({ 'in/_': '' });
      for (const n of [20, 1, 20, 1, 20]) {
        write(at, 'in/a', content(n));
        expect((await run(at)).numbers).toEqual([n]);
      }
    }
  });

  test.each(ways)('a file overwritten %s with what its neighbour had is no rotation', async (_, write) => {
    const at = scratch({ 'in/a': lines(1), 'in/b': lines(2) });
    await run(at);
    write(at, 'in/a', lines(2));
    write(at, 'in/b', lines(1));
    expect((await run(at)).numbers).toEqual([2, 1]);
  });

  test.each(ways)('a file overwritten %s with one row changed in its middle is read again', async (_, write) => {
    const all = range(10_000, 20_000);
    const at = scratch({ 'in/a': lines(...all) });
    await run(at);
    for (const changed of [all.with(5000, 99_999), all.with(5000, 9), all.toSpliced(4000, 1).with(4999, 9)]) {
      write(at, 'in/a', lines(...changed));
      expect(await run(at)).toEqual(warned(changed, 'from its start'));
    }
  });

  test('a file that comes back with earlier content, after it was gone for a while, is new input', async () => {
    const at = scratch({ 'in/a': lines(1) });
    await run(at);
    for (const [step, n] of [2, 1, 2].entries()) {
      rmSync(at('in/a'));
      append(at('in/other'), lines(100 + step));
      await run(at);
      save(at('in/a'), lines(n));
      expect((await run(at)).numbers).toEqual([n]);
    }
  });
});

describe('gzip', () => {
  test('a gzip file that is flushed but never closed gives its whole lines', async () => {
    const flushed = (text) => gzipSync(text, { finishFlush: constants.Z_SYNC_FLUSH });
    const at = scratch({ 'in/0': lines(0), 'in/a.gz': flushed('n\n1\n2') });
    expect(await run(at)).toEqual(warned([0, 1], 'cut short'));
    save(at('in/a.gz'), flushed('n\n1\n21.5\n3'));
    expect(await run(at)).toEqual(warned([21.5], 'cut short'));
    await expect(run(at, { trigger: 'drain' })).rejects.toMatchObject(failure('UNREADABLE_INPUT', 'cut short'));
  });

  test('a gzip file that keeps growing is read without a quiet second', async () => {
    const at = scratch({ 'in/_': '' });
    const { query, rows } = await start(jobOf(at, { trigger: 10 }));
    let next = 0;
    await expect
      .poll(() => writeFileSync(at('in/a.gz'), gzipSync(lines(next++)), { flag: 'a' }) ?? rows.length, { interval: 20 })
      .toBeGreaterThan(2);
    await query.processAllAvailable();
    await query.stop();
    expect(rows.map(({ n }) => n)).toEqual(range(0, next));
  });

  test.each([3, 3000])('a gzip file beside its plain file is the same file, of %i rows', async (count) => {
    const text = csv(range(0, count));
    const packed = gzipSync(text);
    const at = scratch({ 'in/a.csv': text, 'in/a.csv.gz': packed.subarray(0, packed.length >> 1) });
    expect(await run(at)).toEqual(quietly(range(0, count)));
    const steps = [
      () => save(at('in/a.csv.gz'), packed),
      () => rmSync(at('in/a.csv')),
      () => save(at('in/a.csv'), text.slice(0, text.length >> 1)),
      () => save(at('in/a.csv'), text),
      () => rmSync(at('in/a.csv.gz')),
    ];
    for (const [i, step] of steps.entries()) {
      step();
      append(at('in/other'), lines(-1 - i));
      expect(await run(at)).toEqual(quietly([-1 - i]));
    }
  });

  test.each([
    ['is removed', (at) => rmSync(at('in/a.csv'))],
    ['is rotated', (at) => renameSync(at('in/a.csv'), at('in/a.csv.1'))],
  ])('a gzip file stays no input after its plain file has grown and %s', async (_, leave) => {
    const at = scratch({ 'in/a.csv': csv([1, 2]), 'in/a.csv.gz': gzipSync(csv([1, 2])) });
    await run(at);
    save(at('in/a.csv'), csv([1, 2, 3]));
    expect(await run(at)).toEqual(quietly([3]));
    leave(at);
    for (const n of [8, 9]) {
      append(at('in/other'), lines(n));
      expect(await run(at)).toEqual(quietly([n]));
    }
  });

  test.each([
    ['is no input if it is older than that file', -60, range(0, 100), []],
    ['is another export if it is newer', 60, [...range(0, 60), 999], [...range(0, 60), 999]],
  ])('a gzip file with the first lines of a plain file that has gone %s', async (_, seconds, packed, expected) => {
    const at = scratch({ 'in/a.csv': csv(range(0, 200)), 'in/other': lines(-1) });
    await run(at);
    const changedAt = statSync(at('in/a.csv')).mtimeMs / 1000 + seconds;
    rmSync(at('in/a.csv'));
    save(at('in/a.csv.gz'), gzipSync(csv(packed)));
    utimesSync(at('in/a.csv.gz'), changedAt, changedAt);
    expect((await run(at)).numbers).toEqual(expected);
  });

  test('a gzip file beside a plain file with its start and its length is compared whole', async () => {
    const [plain, packed] = [range(1000, 3000), range(1000, 3000).with(1000, 9999)];
    const at = scratch({ 'in/a.csv': csv(plain), 'in/a.csv.gz': gzipSync(csv(packed)) });
    expect((await run(at)).numbers).toEqual([...plain, ...packed]);
  });

  test('a gzip file beside a plain file with other rows is another file', async () => {
    const at = scratch({ 'in/a.csv': csv([2]), 'in/a.csv.gz': gzipSync(csv([1])) });
    expect(await run(at)).toEqual(quietly([2, 1]));
  });
});

describe('a file that cannot be read', () => {
  const zip = 'PK\x03\x04 and so on';
  const damaged = Buffer.concat([gzipSync(lines(7)).subarray(0, 10), Buffer.alloc(30, 0xff)]);

  test('a file in an unknown format is skipped until it changes', async () => {
    const at = scratch({ 'in/a': zip, 'in/b': lines(1) });
    expect(await run(at)).toEqual(warned([1], `${at('in/a')}: this file is a zip archive`));
    save(at('in/a'), lines(2));
    expect(await run(at)).toEqual(quietly([2]));
  });

  test('a file in an unknown format stops a strict run, and one that has nothing else', async () => {
    const refused = failure('UNREADABLE_INPUT', 'zip archive');
    await expect(run(scratch({ 'in/a': zip }))).rejects.toMatchObject(refused);
    await expect(run(scratch({ 'in/a': zip, 'in/b': lines(1) }), { strict: true })).rejects.toMatchObject(refused);
  });

  test.each([
    ['gzip', damaged],
    ['Parquet', Buffer.from('PAR1\x15 no pages, and no footer \x05\0\0\0PAR1', 'latin1')],
  ])('once the query has committed, a file is skipped if it is damaged %s', async (_, content) => {
    const first = scratch({ 'in/a': lines(1), 'in/b': content });
    await expect(run(first)).rejects.toMatchObject(failure('UNREADABLE_INPUT', first('in/b')));
    const at = scratch({ 'in/a': lines(1) });
    await run(at);
    save(at('in/b'), content);
    save(at('in/c'), lines(2));
    expect(await run(at)).toEqual(warned([2], 'tries it again when it changes'));
  });
});
