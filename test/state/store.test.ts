// One contract for both stores. The disk store runs on LMDB.
import { existsSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { ByteWriter } from '../../src/base/bytes.js';
import { DiskStore } from '../../src/state/disk/disk-store.js';
import { MemoryStore } from '../../src/state/memory-store.js';
import { nodeDisk } from '../../src/storage/node-disk.js';
import { scratch } from '../support/folders.js';

const NEVER = Number.POSITIVE_INFINITY;
const textOf = (reader) => reader?.data.toString('latin1', reader.at, reader.end);
const onDisk = async (folder) => new DiskStore(await nodeDisk.openCache(folder), 0);

function load(store, keys) {
  let end = 0;
  const ends = Uint32Array.from(keys, ({ length }) => {
    end += length;
    return end;
  });
  return store.load({ data: Buffer.from(keys.join(''), 'latin1'), ends });
}

const entryOf = (store, slot) => [
  textOf(store.key(slot)),
  { record: textOf(store.read(slot)), due: store.due.get(slot), hold: store.holds.get(slot) },
];
const contents = (store) => Array.from(store.slots(), (slot) => entryOf(store, slot));
const byKey = ([a], [b]) => (a < b ? -1 : 1);
const isDue = ({ due }, time, inclusive) => due < time || (inclusive && due === time && due < NEVER);

const time = fc.constantFrom(-1, 0, 1, 2, 3, NEVER);
const keys = fc.oneof(
  { weight: 5, arbitrary: fc.array(fc.constantFrom('', 'a', 'ab', '\xff', 'k'.repeat(3000)), { maxLength: 3 }) },
  // Enough for several blocks.
  fc.tuple(fc.nat(1500), fc.nat(1200)).map(([from, count]) => Array.from({ length: count }, (_, i) => `${from + i}`)),
);
const step = fc.oneof(
  {
    weight: 4,
    arbitrary: fc.record({
      does: fc.constant('write'),
      keys,
      length: fc.constantFrom(1, 20, 90_000),
      due: time,
      hold: time,
    }),
  },
  fc.record({ does: fc.constantFrom('read', 'remove'), keys }),
  fc.record({ does: fc.constantFrom('expire', 'loadDue'), time, inclusive: fc.boolean() }),
);
const batches = fc.array(
  fc.record({ steps: fc.array(step, { maxLength: 3 }), ending: fc.constantFrom('', 'save', 'save', 'reopen') }),
  { maxLength: 20, size: 'max' },
);

async function take(step, store, model, label) {
  const due = [...model].filter(([, entry]) => isDue(entry, step.time, step.inclusive));
  if (step.does === 'loadDue') {
    const found = Array.from(await store.loadDue(step.time, step.inclusive), (slot) => entryOf(store, slot));
    return expect(JSON.stringify(found)).toBe(JSON.stringify(due.sort((a, b) => a[1].due - b[1].due || byKey(a, b))));
  }
  if (step.does === 'expire') {
    for (const [key] of due) model.delete(key);
    return store.expire(step.time, step.inclusive);
  }
  const slots = await load(store, step.keys);
  expect(Array.from(slots, (slot) => textOf(store.read(slot))).join()).toBe(
    step.keys.map((key) => model.get(key)?.record).join(),
  );
  for (const [i, slot] of step.does === 'read' ? [] : slots.entries()) {
    model.delete(step.keys[i]);
    if (step.does === 'remove') store.remove(slot);
    else {
      const [record, text] = [new ByteWriter(), label.repeat(i < 3 ? step.length : 1)];
      record.text(text);
      store.write(slot, record);
      store.due.set(slot, step.due);
      store.holds.set(slot, step.hold);
      model.set(step.keys[i], { record: text, due: step.due, hold: step.hold });
    }
  }
}

describe.each([
  ['memory', async () => new MemoryStore()],
  ['disk', onDisk],
])('the %s store', (_, open) => {
  test('equals a Map, and so do its deltas and its snapshot in a store of either kind', async () => {
    const at = scratch();
    let runs = 0;
    await fc.assert(
      fc.asyncProperty(batches, async (all) => {
        const folder = at(`${runs++}`);
        let store = await open(folder);
        const [replicas, restored] = [
          [new MemoryStore(), await onDisk()],
          [new MemoryStore(), await onDisk()],
        ];
        const model = new Map();
        for (const [batch, { steps, ending }] of all.entries()) {
          for (const each of steps) await take(each, store, model, String(batch % 10));
          for (const block of store.delta()) for (const replica of replicas) replica.apply(block);
          for (const each of [store, ...replicas]) each.endBatch();
          if (ending !== '') for (const each of [store, ...replicas]) await each.cache?.save([batch, 'attempt']);
          if (ending === 'reopen' && store.cache) store = await store.cache.close().then(() => open(folder));
          const earliest = (name) => Math.min(...Array.from(model.values(), (entry) => entry[name]));
          for (const { size, due, holds } of [store, ...replicas])
            expect([size, due.earliest, holds.earliest]).toEqual([model.size, earliest('due'), earliest('hold')]);
        }
        for (const block of store.snapshot()) for (const each of restored) each.apply(block);
        for (const each of [store, ...replicas, ...restored]) {
          each.endBatch();
          expect(JSON.stringify(contents(each))).toBe(JSON.stringify([...model].sort(byKey)));
          await each.cache?.close();
        }
      }),
      { numRuns: 40 },
    );
  });
});

describe('the cache of the disk store', () => {
  async function filled(count, batchesOfKeys = 1) {
    const folder = scratch()('cache');
    const store = await onDisk(folder);
    const record = new ByteWriter();
    record.text('a record');
    for (let batch = 0; batch < batchesOfKeys; batch++) {
      for (const slot of await load(
        store,
        Array.from({ length: count }, (_, i) => `${batch} ${i}`),
      ))
        store.write(slot, record);
      await store.cache.save([batch, 'attempt']);
    }
    return { folder, store };
  }

  test('keeps keys apart whose hashes are equal, through merges, with none in memory', async () => {
    // Among so many, some share all 32 bits.
    const { store } = await filled(50_000, 8);
    expect([store.size, store.usedBytes]).toEqual([400_000, 0]);
    const absent = await load(
      store,
      Array.from({ length: 200_000 }, (_, i) => `absent ${i}`),
    );
    expect(absent.some((slot) => store.read(slot))).toBe(false);
    for (let batch = 0; batch < 8; batch++) {
      const slots = await load(
        store,
        Array.from({ length: 50_000 }, (_, i) => `${batch} ${i}`),
      );
      expect(slots.every((slot) => store.read(slot))).toBe(true);
    }
    expect(store.size).toBe(400_000);
    await store.cache.close();
  });

  test.each([
    [
      'was written to',
      (folder) => writeFileSync(`${folder}/data.mdb`, 'x'.repeat(statSync(`${folder}/data.mdb`).size)),
    ],
    ['has lost its seal', (folder) => rmSync(`${folder}/seal`)],
    ['was open when the machine went down', (folder) => writeFileSync(`${folder}/seal`, 'open 1 2 another boot')],
  ])('is empty if it %s', async (_, harm) => {
    const { folder, store } = await filled(10);
    await store.cache.close();
    harm(folder);
    const reopened = await onDisk(folder);
    expect([reopened.size, reopened.cache.version]).toEqual([0, undefined]);
    await reopened.cache.close();
  });

  test('refuses a record in which a bit has flipped, and is empty after that', async () => {
    const { folder, store } = await filled(10);
    const path = `${folder}/data.mdb`;
    const bytes = readFileSync(path);
    for (let at = bytes.indexOf('a record'); at >= 0; at = bytes.indexOf('a record', at)) bytes[at] ^= 1;
    writeFileSync(path, bytes, { flag: 'r+' });
    await expect(load(store, ['0 1'])).rejects.toMatchObject({ code: 'CHECKPOINT_DAMAGED' });
    await store.cache.close();
    expect(existsSync(folder)).toBe(false);
  });
});
