import { allocate } from './memory';

// Values of one width are handled in lanes of sixteen bytes. The last lane may reach into the next value.

/** Sets each byte of `varying` to a number other than 0 if the values differ in that byte. */
export function findVarying(values: usize, count: i32, width: i32, varying: usize): void {
  for (let lane = 0; lane < width; lane += 16) {
    const first = v128.load(values + lane);
    let differences = i8x16.splat(0);
    for (let at = values + lane, end = at + count * width; at < end; at += width)
      differences = v128.or(differences, v128.xor(first, v128.load(at)));
    v128.store(varying + lane, differences);
  }
}

/** Copies only the varying bytes of each value, and returns their total. It may write sixteen bytes beyond those. */
export function packVarying(values: usize, count: i32, width: i32, varying: usize, packed: usize): usize {
  // For each lane: the indexes of its varying bytes, and their number.
  const indexes = allocate(width + 16);
  const counts = allocate(width + 16);
  memory.fill(counts, 0, width + 16);
  for (let byte = 0; byte < width; byte++) {
    const lane = byte & ~15;
    if (load<u8>(varying + byte) === 0) continue;
    store<u8>(indexes + lane + load<u8>(counts + lane), byte & 15);
    store<u8>(counts + lane, load<u8>(counts + lane) + 1);
  }
  let out = packed;
  for (let at = values, end = at + count * width; at < end; at += width) {
    for (let lane = 0; lane < width; lane += 16) {
      v128.store(out, i8x16.swizzle(v128.load(at + lane), v128.load(indexes + lane)));
      out += load<u8>(counts + lane);
    }
  }
  return out - packed;
}
