import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteWriter, viewOf } from '../../src/base/bytes.js';
import { hashOf } from '../../src/columns/key-hashes.js';
import { KeyTable } from '../../src/columns/key-table.js';
import { writeValue } from '../../src/columns/plain-data.js';
import { rowNumbers } from '../../src/columns/reshape.js';
import { Scratch } from '../../src/columns/scratch.js';

function bytesOf(items, write) {
  const out = new ByteWriter();
  const ends = Uint32Array.from(items, (item) => write(out, item) ?? out.length);
  return { data: out.written(), ends };
}

const encoded = (texts) => bytesOf(texts, writeValue);
const asDictionary = (texts, hashes) => ({
  dictionary: { ...bytesOf(texts, (out, text) => out.text(text)), hashes },
  codes: rowNumbers(texts.length),
});
// Lengths on both sides of 128, where the encoded length takes a second byte.
const textOf = (n) => (n === 0 ? '' : String(n).padEnd(n % 50 === 0 ? 125 + (n % 7) : 0, n % 100 ? 'é' : 'x'));

function numbered(ids, texts) {
  return texts.map((text) => ids.get(text) ?? ids.set(text, ids.size).get(text)).join();
}

// From 32,768 keys on, a list is looked up in order of hash.
const list = fc
  .tuple(fc.constantFrom(10, 40_000), fc.constantFrom(7, 30_000, 1_000_003), fc.nat(50_000))
  .map(([length, range, first]) => Array.from({ length }, (_, i) => textOf((first + i * 7919) % range)));

test('lists of keys are numbered as a Map does, whether they come encoded or in a dictionary', () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(list, fc.boolean()), { minLength: 2, maxLength: 3 }), (lists) => {
      const [table, ids, scratch] = [new KeyTable(), new Map(), new Scratch()];
      for (const [texts, isEncoded] of lists) {
        scratch.reset();
        const keys = isEncoded ? encoded(texts) : asDictionary(texts);
        expect(table.internAll(keys, scratch.allocate).join() === numbered(ids, texts)).toBe(true);
      }
      expect(table.arena.written().equals(encoded([...ids.keys()]).data)).toBe(true);
    }),
    { numRuns: 12 },
  );
});

test('keys that share a hash stay apart, within a list and between lists', () => {
  const [table, ids] = [new KeyTable(), new Map()];
  for (const range of [30_000, 50_000, 50_000]) {
    const numbers = Array.from({ length: 60_000 }, (_, i) => (i * 7919) % range);
    const hashes = Int32Array.from(numbers, (n) => Math.imul(1 + Math.floor(n / 3), 0x9e3779b1));
    const texts = numbers.map(textOf);
    expect(table.internAll(asDictionary(texts, hashes)).join() === numbered(ids, texts)).toBe(true);
  }
});

test('names that differ in a few digits share hashes no more often than random keys do', () => {
  const { data, ends } = bytesOf(Array(300_000).keys(), (out, n) => out.text(`user-${String(n).padStart(7, '0')}`));
  for (const seed of [1, 2, 3]) {
    const view = viewOf(data);
    // Chance gives about ten.
    expect(ends.length - new Set(ends.map((end) => hashOf(view, end - 12, end, seed))).size).toBeLessThan(40);
  }
});
