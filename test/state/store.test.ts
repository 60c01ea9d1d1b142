import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteWriter } from '../../src/base/bytes.js';
import { readValue, writeValue } from '../../src/columns/plain-data.js';
import { MemoryStore } from '../../src/state/memory-store.js';

const slotOf = async (store, key) =>
  (await store.load({ data: Buffer.from(key), ends: Uint32Array.of(Buffer.byteLength(key)) }))[0];

async function contents(store, keys) {
  const found = new Map();
  for (const key of keys) {
    const record = store.read(await slotOf(store, key));
    if (record) found.set(key, readValue(record));
  }
  return found;
}

test('the store, its deltas and its snapshot all equal a Map', async () => {
  const keys = ['', 'a', 'ab', 'é', 'k'.repeat(200)];
  // Some records are large enough to set off a compaction.
  const change = fc.tuple(fc.constantFrom(...keys), fc.option(fc.constantFrom(0, 1, 20, 40_000, 90_000)));
  await fc.assert(
    fc.asyncProperty(fc.array(fc.array(change)), async (batches) => {
      const [store, replica, restored] = [new MemoryStore(), new MemoryStore(), new MemoryStore()];
      const model = new Map();
      for (const [batch, changes] of batches.entries()) {
        for (const [key, length] of changes) {
          const record = new ByteWriter();
          const value = String(batch).repeat(length);
          writeValue(record, value);
          if (length === null) store.remove(await slotOf(store, key));
          else store.write(await slotOf(store, key), record);
          if (length === null) model.delete(key);
          else model.set(key, value);
        }
        for (const block of store.delta()) replica.apply(block);
        store.settle();
      }
      for (const block of store.snapshot()) restored.apply(block);
      for (const each of [store, replica, restored])
        expect([each.size, await contents(each, keys)]).toEqual([model.size, model]);
    }),
  );
});

test('an expiry in a delta removes what it removed in the store, whatever was written before and after it', async () => {
  const step = fc.oneof(fc.tuple(fc.constantFrom('a', 'b', 'c'), fc.nat(5)), fc.tuple(fc.boolean(), fc.nat(5)));
  await fc.assert(
    fc.asyncProperty(fc.array(fc.array(step)), async (batches) => {
      const [store, replica] = [new MemoryStore(), new MemoryStore()];
      const model = new Map();
      for (const steps of batches) {
        for (const [what, time] of steps) {
          if (typeof what === 'boolean') {
            await store.expire(time, what);
            for (const [key, due] of model) if (due < time + Number(what)) model.delete(key);
            continue;
          }
          const record = new ByteWriter();
          writeValue(record, time);
          store.write(await slotOf(store, what), record);
          store.due.set(await slotOf(store, what), time);
          model.set(what, time);
        }
        for (const block of store.delta()) replica.apply(block);
        store.settle();
        for (const each of [store, replica]) expect(await contents(each, ['a', 'b', 'c'])).toEqual(model);
      }
    }),
  );
});
