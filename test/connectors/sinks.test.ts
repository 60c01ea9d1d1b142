import { readFileSync, renameSync, rmSync } from 'node:fs';
import { parse } from 'csv-parse/sync';
import { foreachBatch, fromFiles, readStream, t, toCsv, toJsonLines, toParquet } from 'millrace';
import { expect, test } from 'vitest';
import { duckdb, parquetIn } from '../support/duckdb.js';
import { append, jsonLines, readLines, scratch, visible } from '../support/folders.js';
import { failure, finish } from '../support/jobs.js';

const run = (at, sinks, options = {}) =>
  finish(
    readStream(fromFiles(at('in')), { s: t.string().nullable() }).writeStream(sinks, {
      trigger: 'availableNow',
      ...options,
    }),
  );
const textIn = (folder) =>
  visible(folder)
    .map((name) => readFileSync(`${folder}/${name}`, 'utf8'))
    .join('');

test('several sinks get the same rows, and the checkpoint sits beside the first', async () => {
  const at = scratch({ in: jsonLines([{ s: 'a' }, { s: 'b' }]) });
  const calls = [];
  await run(
    at,
    [
      foreachBatch((rows, id) => calls.push([id, rows])),
      toParquet(`${at('p')}/`),
      toCsv(at('c')),
      toJsonLines(at('j')),
    ],
    { batchRows: 1 },
  );
  expect(calls).toEqual([
    [0, [{ s: 'a' }]],
    [1, [{ s: 'b' }]],
  ]);
  expect(await duckdb(`FROM ${parquetIn(at('p'))}`)).toEqual(readLines(at('j')));
  expect(textIn(at('c'))).toBe('s\na\ns\nb\n');
  expect(visible(at())).toEqual(['c', 'in', 'j', 'p', 'p_checkpoint']);
});

test('in CSV, text stays text', async () => {
  const texts = ['=1+1', '@x', '-2+3', '-2.5', '-200', '+4917', ' padded ', 'a,"b"\nc', 'x;=1'];
  const at = scratch({ in: jsonLines(texts.map((s) => ({ s }))) });
  expect((await run(at, toCsv(at('safe')))).warnings).toEqual([
    expect.stringMatching(/"=1\+1", in column "s".*rawText/),
  ]);
  expect((await run(at, toCsv(at('raw'), { rawText: true }))).warnings).toEqual([]);
  expect(
    parse(textIn(at('raw')))
      .flat()
      .slice(1),
  ).toEqual(texts);
  expect(
    parse(textIn(at('safe')))
      .flat()
      .slice(1),
  ).toEqual(["'=1+1", "'@x", "'-2+3", ...texts.slice(3)]);
});

test('a batch that foreachBatch fails on comes again, under the same id', async () => {
  const at = scratch({ in: jsonLines([{ s: 'a' }]) });
  const options = { checkpoint: at('checkpoint') };
  await expect(
    run(
      at,
      foreachBatch(() => Promise.reject(new Error('down'))),
      options,
    ),
  ).rejects.toMatchObject(failure('FUNCTION_FAILED', 'batch 0: down'));
  append(at('in'), jsonLines([{ s: 'b' }]));
  const calls = [];
  await run(
    at,
    foreachBatch((rows, id) => calls.push([id, rows])),
    options,
  );
  expect(calls).toEqual([
    [0, [{ s: 'a' }]],
    [1, [{ s: 'b' }]],
  ]);
});

test('an output folder belongs to one checkpoint', async () => {
  const at = scratch({ in: jsonLines([{ s: 'a' }]) });
  await run(at, toJsonLines(at('out')));
  await expect(run(at, toJsonLines(at('out')), { checkpoint: at('new') })).rejects.toMatchObject(
    failure('OUTPUT_IN_USE', 'another query'),
  );
  await expect(run(at, toParquet(at('out')))).rejects.toMatchObject(failure('OUTPUT_IN_USE', 'as jsonl'));
  await expect(run(at, toJsonLines(at('other')), { checkpoint: at('out_checkpoint') })).rejects.toMatchObject(
    failure('OUTPUT_MISSING'),
  );
  rmSync(at('out'), { recursive: true });
  await expect(run(at, toJsonLines(at('out')))).rejects.toMatchObject(
    failure('OUTPUT_MISSING', 'remove the checkpoint'),
  );
});

test('a consumer may move published files away', async () => {
  const at = scratch({ in: jsonLines([{ s: 'a' }]) });
  await run(at, toJsonLines(at('out')));
  renameSync(at(`out/${visible(at('out'))[0]}`), at('taken'));
  append(at('in'), jsonLines([{ s: 'b' }]));
  await run(at, toJsonLines(at('out')));
  expect(readLines(at('out'))).toEqual([{ s: 'b' }]);
});
