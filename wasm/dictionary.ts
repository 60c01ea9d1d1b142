import { EMPTY } from '../src/formats/constants';
import { endOf, kindOf, startOf } from './memory';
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
  for (let record = 0; record < count; record++) {
    store<u32>(codes + 4 * record, 0);
    if (kindOf(cells, count, record) < EMPTY) continue;
    const start = startOf(cells, record);
    const length = i32(endOf(cells, count, record) - start);
    const hash = inline.always(hashOf(start, length));
    const bucket = inline.always(find(hash, start, length));
    store<u32>(codes + 4 * record, isEmpty(bucket) ? size : valueIn(bucket));
    if (!isEmpty(bucket)) continue;
    const used = load<u32>(bounds + 4 * size);
    for (let at = 0; at < length; at += 16) v128.store(data + used + at, v128.load(start + at));
    store<u32>(bounds + 4 * size, used + length, 4);
    insert(bucket, hash, data + used, length, size++);
  }
  return size;
}
