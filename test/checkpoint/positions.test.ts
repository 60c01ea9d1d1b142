import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Cleaner } from '../../src/checkpoint/cleaner.js';
import { PositionLog } from '../../src/checkpoint/positions.js';
import { diskStorage } from '../../src/storage/disk-storage.js';
import { Machine } from '../../src/testing/machine.js';
import { seededRandom } from '../../src/testing/volatile-files.js';

const newStorage = () => diskStorage(new Machine(seededRandom(1)).boot(), '/c');
const stretch = (from, count, position) =>
  new Map(Array.from({ length: count }, (_, i) => [`file ${from + i}`, position]));

test('opened after any batch, the log equals a Map, and has no files but those that it lists', async () => {
  const change = fc.tuple(fc.nat(3000), fc.constantFrom(0, 1, 30, 2000), fc.option(fc.nat()));
  await fc.assert(
    fc.asyncProperty(fc.array(change), fc.constantFrom('', 'second'), async (changes, id) => {
      const storage = newStorage();
      const model = new Map();
      const cleaner = new Cleaner(storage, 1);
      let log = await PositionLog.open(storage, { id }, 64);
      for (const [batchId, given] of changes.entries()) {
        for (const [split, position] of stretch(...given))
          position === null ? model.delete(split) : model.set(split, position);
        const stored = await log.write({ batchId, attempt: 'a' }, stretch(...given));
        await cleaner.cleanUp(
          { batchId, sources: [{ id, positions: stored }], operators: [], retention: { oldest: 0 } },
          async () => {},
        );
        log = await PositionLog.open(storage, { id, positions: JSON.parse(JSON.stringify(stored)) }, 64);
        expect([...log.all].sort().join()).toBe([...model].sort().join());
        expect(await storage.list(id ? 'sources/second' : 'positions')).toEqual(stored.files.map(([name]) => name));
      }
    }),
    { numRuns: 20 },
  );
});

test('with 50,000 splits, a commit holds only what has moved lately', async () => {
  const log = await PositionLog.open(newStorage(), { id: '' }, 64);
  await log.write({ batchId: 0, attempt: 'a' }, stretch(0, 50_000, 1));
  expect(await log.write({ batchId: 1, attempt: 'a' }, stretch(7, 1, 2))).toEqual({
    files: [['0.a', 50_000]],
    recent: [['file 7', 2]],
  });
});
