// Damage to the files of a checkpoint ends in a right recovery or a clear refusal, never in wrong output.
import fc from 'fast-check';
import { fromFiles, readStream, toJsonLines } from 'millrace';
import { expect, test } from 'vitest';
import { realEnvironment } from '../../src/engine/process.js';
import { Task } from '../../src/engine/task.js';
import { FakeSource } from '../../src/testing/fake-source.js';
import { Machine } from '../../src/testing/machine.js';
import { File, seededRandom } from '../../src/testing/volatile-files.js';
import { at, event } from '../support/driver.js';
import { effort } from '../support/effort.js';
import { changeSource } from '../support/seams.js';

const BATCHES = 9;
const planOf = (rollAfter) =>
  readStream(fromFiles('unused'), event)
    .groupByKey('id')
    .flatMapGroupsWithState(
      (_, rows, state) => state.update((state.get() ?? 0) + 1) ?? [{ ...rows[0], value: state.get() }],
    )
    .writeStream(toJsonLines('/out', { rollAfter }), { retainBatches: 2 }).plan;
const inputOf = (batch) => [at(batch, 'a'), at(batch, `k${batch % 4}`)];
const expected = Array.from({ length: BATCHES }, (_, batch) => [
  `a ${batch + 1}`,
  `k${batch % 4} ${(batch >> 2) + 1}`,
]).flat();

async function runAll(machine, plan, calls) {
  const disk = machine.boot();
  if (calls !== undefined) machine.arm('kill', calls);
  const compaction = { deltas: 2, positions: 1, segments: 2, hotBytes: 0 };
  const task = await Task.open(plan, { ...realEnvironment, disk, compaction, log: () => undefined });
  await task.rerun();
  await task.sources.poll('now');
  for (let batch = await task.sources.next(); batch; batch = await task.sources.next()) await task.run(batch, false);
  return task;
}

const harms = {
  'a bit flipped': (bytes, n) => bytes.map((byte, i) => (i === n % bytes.length ? byte ^ (1 << (n % 7)) : byte)),
  'cut short': (bytes, n) => bytes.subarray(0, n % bytes.length),
  zeroed: (bytes, n) => Buffer.from(bytes).fill(0, n % bytes.length),
  'a stretch left out': (bytes, n) =>
    Buffer.concat([bytes.subarray(0, n % bytes.length), bytes.subarray((n % bytes.length) + 1 + (n % 40))]),
  'more at the end': (bytes, n) => Buffer.concat([bytes, bytes.subarray(n % bytes.length)]),
  "another file's content": (_, n, all) => all[n % all.length][1].bytes,
  'other JSON': (_, n) => Buffer.from(['null', '[]', '{}', '"x"', '{"formatVersion":1}', '['.repeat(100_000)][n % 6]),
  removed: () => undefined,
};

const story = fc.record({
  before: fc.integer({ min: 1, max: BATCHES - 2 }),
  calls: fc.option(fc.noBias(fc.nat(130)), { nil: undefined }),
  isLogged: fc.boolean(),
  rollAfter: fc.constantFrom(0, '1h'),
  damages: fc.array(fc.noBias(fc.tuple(fc.nat(), fc.constantFrom(...Object.keys(harms)), fc.nat())), {
    minLength: 1,
    maxLength: 2,
  }),
});

test('any damage to any file', async () => {
  const ends = new Set();
  const property = fc.asyncProperty(story, async ({ before, calls, isLogged, rollAfter, damages }) => {
    const machine = new Machine(seededRandom(1));
    const source = new FakeSource(isLogged);
    const plan = changeSource(planOf(rollAfter), { source });
    const feed = (from, to) => {
      for (let batch = from; batch < to; batch++) source.append(inputOf(batch));
    };
    feed(0, before);
    await runAll(machine, plan);
    feed(before, before + 1);
    await runAll(machine, plan, calls).catch(() => expect(machine.fault).toBeDefined());
    const all = machine.files
      .walk('/')
      .filter(([path, { bytes }]) => /^out_checkpoint|waiting/.test(path) && bytes.length > 0);
    for (const [pick, harm, n] of damages) {
      const [path, { bytes }] = all[pick % all.length];
      const damaged = harms[harm](bytes, n, all);
      machine.files.change([
        ...machine.files.entryOf(`/${path}`),
        damaged && Object.assign(new File(), { bytes: Buffer.from(damaged) }),
      ]);
    }
    feed(before + 1, BATCHES);
    const refusal = await runAll(machine, plan)
      .then((task) => task.flush('all'))
      .catch((error) => error);
    const published = machine.files
      .walk('/out')
      .filter(([path]) => !path.startsWith('.'))
      .sort(([a], [b]) => (a < b ? -1 : 1));
    const rows = published
      .flatMap(([, { bytes }]) => bytes.toString().trim().split('\n'))
      .map((line) => JSON.parse(line));
    expect(rows.map(({ id, value }) => `${id} ${value}`)).toEqual(refusal ? expected.slice(0, rows.length) : expected);
    if (refusal)
      expect(refusal).toMatchObject({
        code: expect.stringMatching(/^(CHECKPOINT_(DAMAGED|TOO_NEW)|OUTPUT_)/),
        message: expect.stringMatching(/^\/out.*\n./),
      });
    ends.add(refusal?.code ?? 'recovered');
  });
  await fc.assert(property, { numRuns: effort(120, 15_000) });
  expect([...ends]).toEqual(expect.arrayContaining(['recovered', 'CHECKPOINT_DAMAGED']));
});
