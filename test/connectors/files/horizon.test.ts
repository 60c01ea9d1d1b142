// Rows of a backlog that only wait for its next batch are released at once.
import fc from 'fast-check';
import { count, fromFiles, readStream, t, tumbling } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { FilesReader } from '../../../src/connectors/files/files-reader.js';
import { effort } from '../../support/effort.js';
import { jsonLines, save, scratch } from '../../support/folders.js';
import { finish, nowhere } from '../../support/jobs.js';

const START = Date.UTC(2024, 0, 1);
const schema = { ts: t.timestamp(), usr: t.string(), tmp: t.double() };
const reading = (second, usr = 'a', tmp = second) => ({ ts: START + 1000 * second, usr, tmp });
const seconds = (length) => Array.from({ length }, (_, i) => reading(i));
const marked = (stream) => stream.withWatermark('ts', '5s');
const changes = (stream) => marked(stream).dropUnchanged({ key: 'usr', value: 'tmp' });
const firsts = (stream) => marked(stream).deduplicate({ key: ['usr', 'tmp'], within: '3s' });
const total = (progress, name) => progress.reduce((sum, batch) => sum + batch[name], 0);

function run(at, steps, options) {
  const stream = steps(readStream(fromFiles(at('in')), schema));
  return finish(stream.writeStream(nowhere, { checkpoint: at('checkpoint'), trigger: 'drain', ...options }));
}

/** The same run with rows that always wait for the next batch. */
async function runWithoutHorizon(at, steps, options) {
  const horizon = vi.spyOn(FilesReader.prototype, 'horizon').mockResolvedValue(undefined);
  onTestFinished(() => horizon.mockRestore());
  return run(at, steps, { ...options, checkpoint: at('other') }).finally(() => horizon.mockRestore());
}

test('a backlog holds only the rows within the delay, and not a whole batch', async () => {
  const at = scratch({ 'in/a.jsonl': jsonLines(seconds(300)) });
  const { rows, progress } = await run(at, changes, { batchRows: 100 });
  expect(rows).toEqual(seconds(300));
  expect(progress.slice(0, 3).map(({ heldRows }) => heldRows)).toEqual([6, 6, 6]);
});

test('the last batch of a backlog waits, since a later file may have rows that are still on time', async () => {
  const at = scratch({ 'in/a.jsonl': jsonLines(seconds(200)) });
  const first = await run(at, firsts, { batchRows: 100, trigger: 'availableNow' });
  expect(first.progress.map(({ heldRows }) => heldRows)).toEqual([6, 106, 6]);
  save(at('in/b.jsonl'), jsonLines([reading(195, 'b')]));
  const { rows } = await run(at, firsts);
  expect(rows.map(({ usr }) => usr).join('')).toBe('aabaaaa');
});

test.each([
  [
    'withColumns',
    (stream) => stream.withColumns({ ts: t.timestamp() }, ({ ts, tmp }) => ({ ts: tmp === 15 ? START : ts })),
  ],
  ['map', (stream) => stream.map((row) => ({ ...row, ts: row.tmp === 15 ? START : row.ts }))],
])('a time that %s has changed is not vouched for by the source', async (_, change) => {
  const at = scratch({ 'in/a.jsonl': jsonLines(seconds(30)) });
  const { rows, progress } = await run(at, (stream) => firsts(change(stream.withEventTime('ts'))), { batchRows: 10 });
  expect([rows[1].tmp, total(progress, 'lateRows')]).toEqual([15, 0]);
});

test('a stray row that no sample shows is on time in the next batch, as it would be if all rows waited', async () => {
  // The backlog is too large to check in full, and the row is in the middle of a chunk.
  const padding = 'x'.repeat(1000);
  const rows = Array.from({ length: 70_000 }, (_, i) => ({ ...reading(i === 38_000 ? 100.5 : i), padding }));
  const at = scratch({ 'in/a.jsonl': jsonLines(rows) });
  const { progress, rows: kept } = await run(at, firsts, { batchRows: 20_000 });
  expect([total(progress, 'lateRows'), kept.length, kept[101].tmp, progress[0].heldRows]).toEqual([
    0, 70_000, 100.5, 19_899,
  ]);
  expect(progress[1].heldRows).toBe(6);
});

const timers = (stream) =>
  marked(stream)
    .groupByKey('usr')
    .flatMapGroupsWithState(
      function* (usr, rows, state) {
        yield* state.hasTimedOut ? [{ ts: state.get(), usr, tmp: -1 }] : rows;
        if (state.hasTimedOut) return state.remove();
        state.update(rows[0].ts + 2500);
        state.setTimeoutTimestamp(rows[0].ts + 2500);
      },
      { ordered: true, clock: 'event' },
    );
const windows = (stream) => changes(stream).groupByKey('usr').window(tumbling('4s')).aggregate({ n: count() });
const sparks = (stream) => changes(stream).dropDuplicatesWithinWatermark('usr');
const filtered = (stream) => firsts(stream.filter(({ tmp }) => tmp > 0));
const backlog = fc.array(fc.tuple(fc.nat(60), fc.constantFrom('a', 'b', 'c'), fc.nat(2)), {
  minLength: 1,
  maxLength: 60,
  size: 'max',
});

test.each(Object.entries({ changes, firsts, filtered, timers, windows, sparks }))(
  '%s gives the rows, in the order, that it gives if all rows wait',
  async (name, steps) => {
    let released = 0;
    await fc.assert(
      fc.asyncProperty(backlog, fc.integer({ min: 4, max: 20 }), async (rows, batchRows) => {
        const at = scratch({ 'in/a.jsonl': jsonLines(rows.map((row) => reading(...row))) });
        const early = await run(at, steps, { batchRows });
        const waiting = await runWithoutHorizon(at, steps, { batchRows });
        expect(early.rows).toEqual(waiting.rows);
        // Spark's operators emit in the same batches too.
        const outputs = ({ progress }) =>
          progress.flatMap(({ batchId, outputRows }) => (outputRows > 0 ? [[batchId, outputRows]] : []));
        if (name === 'windows' || name === 'sparks') expect(outputs(early)).toEqual(outputs(waiting));
        released += total(waiting.progress, 'heldRows') - total(early.progress, 'heldRows');
      }),
      { numRuns: effort(6, 200) },
    );
    expect(released > 0).toBe(name !== 'sparks');
  },
);

const joinWith = (at, type) => (left) => {
  const right = readStream(fromFiles(at('right')), schema, { name: 'right' }).withWatermark('ts', '2s');
  return marked(left).join(right, { on: 'usr', type, within: { before: '1s', after: '3s' } });
};
const sorted = ({ rows }) => rows.map((row) => JSON.stringify(row)).sort();

test('a join of two backlogs reads both in each batch, and stores only the rows that later ones can match', async () => {
  const own = (rows) => jsonLines(rows.map((row) => ({ ...row, usr: `u${row.tmp}` })));
  const at = scratch({ 'in/a.jsonl': own(seconds(1000)), 'right/a.jsonl': own(seconds(1000)) });
  const { rows, progress } = await run(at, joinWith(at, 'inner'), { batchRows: 200 });
  expect(rows).toHaveLength(1000);
  expect(progress.slice(3, 10).map(({ inputRows, stateRows }) => [inputRows, stateRows])).toEqual(
    Array(7).fill([200, 9]),
  );
});

test.each(['inner', 'full', 'semi'])('a join of the type %s gives the rows that it gives if it stores all', (type) => {
  const check = fc.asyncProperty(backlog, backlog, fc.integer({ min: 4, max: 20 }), async (left, right, batchRows) => {
    const [a, b] = [left, right].map((rows) => jsonLines(rows.map((row) => reading(...row))));
    const at = scratch({ 'in/a.jsonl': a, 'right/a.jsonl': b });
    const early = await run(at, joinWith(at, type), { batchRows });
    const storing = await runWithoutHorizon(at, joinWith(at, type), { batchRows });
    expect([sorted(early), total(early.progress, 'lateRows')]).toEqual([sorted(storing), 0]);
  });
  return fc.assert(check, { numRuns: effort(4, 100) });
});
