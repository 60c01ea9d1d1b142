import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { fromFiles, readStream, t, toParquet } from 'millrace';
import { expect, test } from 'vitest';
import { runBatches } from '../support/batches.js';
import { root } from '../support/folders.js';
import { failure, reading } from '../support/jobs.js';

test('the stateless steps can be chained, and each sees the columns of the one before', async () => {
  const steps = (stream) =>
    stream
      .filter((row) => row.tmp > 0)
      .map((row) => ({ ...row, tmp: row.tmp * 2 }))
      .withColumns({ hot: t.boolean(), usr: t.int() }, (row) => ({ hot: row.tmp > 2, usr: row.usr.length }))
      .flatMap((row) => (row.hot ? [row, row] : [row]))
      .select('usr', 'hot')
      .mapBatch(async (rows) => rows.map((row) => ({ text: `${row.usr} ${row.hot}` })), { text: t.string() });
  const { rows } = await runBatches(
    reading,
    steps,
    [0, 1, 2].map((tmp) => ({ ts: 0, usr: 'ab', tmp })),
  );
  expect(rows.map(({ text }) => text)).toEqual(['2 false', '2 true', '2 true']);
});

test('a row without its event time is rejected', async () => {
  const steps = (stream) => stream.withEventTime('ts').dropUnchanged({ value: 'tmp' });
  const { progress } = await runBatches({ ...reading, ts: t.timestamp().nullable() }, steps, [
    { usr: 'a', tmp: 1 },
    { ts: 1, usr: 'a', tmp: 1 },
  ]);
  expect(progress).toMatchObject([{ inputRows: 2, outputRows: 1, rejectedRows: 1 }]);
});

test.each([
  [(s) => s.groupByKey('user'), 'UNKNOWN_COLUMN', 'The columns are "ts", "usr", "tmp"'],
  [(s) => s.withEventTime('tmp'), 'INVALID_OPTION', 't.timestamp()'],
  [(s) => s.dropUnchanged({ value: 'tmp', tolerence: 1 }), 'INVALID_OPTION', 'Did you mean "tolerance"'],
  [(s) => s.dropUnchanged({ value: 'usr', tolerance: 1 }), 'INVALID_OPTION', 'needs numbers'],
  [
    (s) => s.dropUnchanged({ value: 'tmp' }).dropUnchanged({ value: 'usr' }).writeStream(toParquet('out')),
    'INVALID_OPTION',
    'option name',
  ],
  [(s) => s.writeStream(toParquet('out'), { trigger: 'once' }), 'INVALID_OPTION', 'availableNow'],
  [(s) => s.writeStream(toParquet('out'), { checkpoint: 'out/' }), 'INVALID_OPTION', 'named twice'],
  [(s) => s.writeStream('out'), 'INVALID_OPTION', 'a sink such as'],
])('JavaScript gets an error where TypeScript would not compile: %s', (step, code, message) => {
  expect(() => step(readStream(fromFiles('in'), reading))).toThrow(expect.objectContaining(failure(code, message)));
});

test('the examples compile against the built types, mistakes do not, and a new column is told what to do', () => {
  const { stdout } = spawnSync(
    process.execPath,
    [join(root, 'node_modules/typescript/bin/tsc'), '-p', join(root, 'test/stream/types')],
    { encoding: 'utf8' },
  );
  const advice = /Column (\w+) is not in the schema. Pass the output schema, or add the column with withColumns/;
  // The further lines of an error are indented. One without the advice is shown whole.
  const errors = stdout.split(/^(?=\S)/m).map((error) => advice.exec(error)?.[1] ?? error);
  expect(errors).toEqual([
    'aNumber',
    'aString',
    'aNull',
    'anyValue',
    'ofFlatMap',
    'ofMapBatch',
    'ofMapGroups',
    'ofFlatMapGroups',
    'ofTransform',
  ]);
});
