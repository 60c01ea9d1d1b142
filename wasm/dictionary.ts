import { EMPTY } from '../src/formats/constants';
import { endOf, kindOf, sameBytes, startOf } from './memory';
import { beginTable, find, hashOf, insert, isEmpty, valueIn } from './table';

/**
 * Gives each cell the number of its text in a dictionary, which has `known` entries and room for the rest. Entry i
 * of `data` spans `bounds[i]` to `bounds[i + 1]`. Returns the number of entries.
 */
export function internCells(
  cells: usize,
  count: i32,
  codes: usize,
  data: usize,
  bounds: usize,
  known: i32,
  random: u32,
): i32 {
  beginTable(known, random);
  for (let code = 0; code < known; code++) {
    const start = data + load<u32>(bounds + 4 * code);
    const length = i32(data + load<u32>(bounds + 4 * code, 4) - start);
    const hash = hashOf(start, length);
    insert(find(hash, start, length), hash, start, length, code);
  }
  let size = known;
  let lastStart: usize = 0;
  let lastLength = -1;
  let lastCode: u32 = 0;
  for (let record = 0; record < count; record++) {
    store<u32>(codes + 4 * record, 0);
    if (kindOf(cells, count, record) < EMPTY) continue;
    const start = startOf(cells, record);
    const length = i32(endOf(cells, count, record) - start);
    // A sensor often sends several rows in a row, and many columns hold one value.
    if (length === lastLength && inline.always(sameBytes(start, lastStart, length))) {
      store<u32>(codes + 4 * record, lastCode);
      continue;
    }
    const hash = inline.always(hashOf(start, length));
    const bucket = inline.always(find(hash, start, length));
    lastCode = isEmpty(bucket) ? size : valueIn(bucket);
    lastStart = start;
    lastLength = length;
    store<u32>(codes + 4 * record, lastCode);
    if (!isEmpty(bucket)) continue;
    const used = load<u32>(bounds + 4 * size);
    for (let at = 0; at < length; at += 16) v128.store(data + used + at, v128.load(start + at));
    store<u32>(bounds + 4 * size, used + length, 4);
    insert(bucket, hash, data + used, length, size++);
  }
  return size;
}

/** Like `internCells`, with no known entries and no search for repeats: each cell gets an entry of its own. */
export function copyCells(cells: usize, count: i32, codes: usize, data: usize, bounds: usize): i32 {
  let used = 0;
  for (let record = 0; record < count; record++) {
    const start = startOf(cells, record);
    const length = kindOf(cells, count, record) < EMPTY ? 0 : i32(endOf(cells, count, record) - start);
    for (let at = 0; at < length; at += 16) v128.store(data + used + at, v128.load(start + at));
    used += length;
    store<u32>(codes + 4 * record, record);
    store<u32>(bounds + 4 * record, used, 4);
  }
  return count;
}
