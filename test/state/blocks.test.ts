import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteReader, ByteWriter } from '../../src/base/bytes.js';
import { readColumn, writeColumn } from '../../src/state/constant-bytes.js';
import { MemoryStore } from '../../src/state/memory-store.js';

test('a column comes back the same, and its constant bytes are written once', () => {
  fc.assert(
    fc.property(fc.array(fc.constantFrom(0, 0, 1, 7919), { minLength: 1, maxLength: 70, size: 'max' }), (steps) => {
      const width = steps.length;
      const count = Math.ceil(40_000 / width);
      // With a step of 1, a byte differs in the last value alone.
      const byteOf = (n, at) => (steps[at] === 1 ? Number(n === count - 1) : steps[at] * n) + at;
      const values = Buffer.from(
        Array.from({ length: count * width }, (_, i) => byteOf(Math.floor(i / width), i % width)),
      );
      const out = new ByteWriter();
      writeColumn(out, width, () => out.bytes(values));
      const input = new ByteReader(out.written());
      expect(readColumn(input, count, values.length).equals(values)).toBe(true);
      expect(input.at).toBe(out.length);
      expect(out.length).toBeLessThanOrEqual(1 + 2 * width + count * steps.filter(Boolean).length);
    }),
    { numRuns: 50 },
  );
});

function keysOf(first, count) {
  const data = Buffer.from(
    Array.from({ length: count }, (_, i) => `key ${String(first + i).padStart(8, '0')}`).join(''),
  );
  return { data, ends: Uint32Array.from({ length: count }, (_, i) => 12 * (i + 1)) };
}

async function writeGeneration(store, first, count) {
  const record = new ByteWriter();
  (await store.load(keysOf(first, count))).forEach((slot, i) => {
    record.length = 0;
    record.float64(first + i);
    record.byte(1);
    store.write(slot, record);
    store.due.set(slot, first + i);
  });
}

test('a store that expires generations of keys stays as large as those that live, and so do its deltas', async () => {
  const [store, replica] = [new MemoryStore(), new MemoryStore()];
  for (let first = 0; first < 400_000; first += 50_000) {
    await writeGeneration(store, first, 50_000);
    await store.expire(first + 30_000, false);
    let bytes = 0;
    for (const block of store.delta()) {
      bytes += block.length;
      replica.apply(block);
    }
    for (const each of [store, replica]) each.endBatch();
    // Whole entries would take 32 bytes each.
    expect(bytes).toBeLessThan(16 * 20_000);
    expect([store.keys.size, replica.size, replica.due.earliest]).toEqual([20_000, 20_000, first + 30_000]);
    const slots = await replica.load(keysOf(first + 30_000, 20_000));
    const isRight = (slot, i) =>
      [replica.read(slot).float64(), replica.due.get(slot)].every((n) => n === first + 30_000 + i);
    expect(slots.every(isRight)).toBe(true);
  }
});

test('records keep their bytes while cells widen and the overflow is compacted', async () => {
  const write = fc.tuple(fc.nat(39), fc.constantFrom(0, 1, 8, 9, 25, 96, 97, 255, 256, 30_000), fc.boolean());
  await fc.assert(
    fc.asyncProperty(fc.array(write, { maxLength: 150, size: 'max' }), async (writes) => {
      const store = new MemoryStore();
      const model = Array(40).fill('');
      for (const [n, [key, length, endsBatch]] of writes.entries()) {
        const slot = (await store.load(keysOf(0, 40)))[key];
        const record = new ByteWriter();
        model[key] = ''.padEnd(length, `${n} `);
        record.text(model[key]);
        if (length === 0) store.remove(slot);
        else store.write(slot, record);
        if (endsBatch) store.endBatch();
      }
      const textOf = (reader) => reader?.data.toString('latin1', reader.at, reader.end) ?? '';
      expect(Array.from(await store.load(keysOf(0, 40)), (slot) => textOf(store.read(slot)))).toEqual(model);
      expect(store.liveBytes).toBe(model.reduce((sum, { length }) => sum + (length && length + 12), 0));
    }),
  );
});
