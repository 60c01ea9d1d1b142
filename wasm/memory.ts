/** The address of the text. Offsets that cross to JavaScript count from here. */
export const text: usize = (__heap_base + 15) & ~15;

// Zeros follow the text, so that sixteen bytes can be read from any offset in it.
const PADDING: usize = 32;
let floor: usize = 0;
let top: usize = 0;

/** Makes room for a text, and frees everything else. */
export function reserveText(length: usize): usize {
  top = text;
  allocate(length + PADDING);
  memory.fill(text + length, 0, PADDING);
  floor = top;
  return text;
}

/** Frees everything but the text. */
export function rewind(): void {
  top = floor;
}

/** The memory is not cleared. */
export function allocate(size: usize): usize {
  const start = top;
  top = (top + size + 31) & ~15;
  const pages = i32(top >>> 16) + 1 - memory.size();
  // Each growth can prompt a full garbage collection, so thousands of columns must not cause one each.
  if (pages > 0 && memory.grow(max(pages, memory.size() >> 1)) < 0 && memory.grow(pages) < 0) unreachable();
  return start;
}

/** Cells for `capacity` records are their starts, their ends and their kinds, one array after another. */
export function startOf(cells: usize, record: i32): usize {
  return text + load<u32>(cells + 4 * record);
}

export function endOf(cells: usize, capacity: i32, record: i32): usize {
  return text + load<u32>(cells + 4 * (capacity + record));
}

export function kindOf(cells: usize, capacity: i32, record: i32): i32 {
  return load<u8>(cells + 8 * capacity + record);
}

export function setCell(cells: usize, capacity: i32, record: i32, kind: i32, start: i32, end: i32): void {
  store<i32>(cells + 4 * record, start - i32(text));
  store<i32>(cells + 4 * (capacity + record), end - i32(text));
  store<u8>(cells + 8 * capacity + record, kind);
}

export function sameBytes(a: usize, b: usize, length: i32): bool {
  let at = 0;
  while (true) {
    const differing = i8x16.bitmask(i8x16.ne(v128.load(a + at), v128.load(b + at)));
    if (length - at <= 16) return (differing & ((1 << (length - at)) - 1)) === 0;
    if (differing !== 0) return false;
    at += 16;
  }
}
