// The entries of deltas, snapshots and the disk store's runs. "State" in docs/stored-format.md gives their bytes.
import { ByteReader } from '../base/bytes.js';
import { NEVER } from '../base/time.js';

// The flags in an entry's first byte. INCLUSIVE is only for an EXPIRY.
export const HAS_DUE = 1;
export const HAS_HOLD = 2;
export const EXPIRY = 4;
export const INCLUSIVE = 1;
/** The most bytes that an entry takes beside its key and its record. */
export const MAX_ENTRY_OVERHEAD = 27;
export const BLOCK_BYTES = 1 << 20;

export type TimeKind = typeof HAS_DUE | typeof HAS_HOLD;

/** The due time or hold time of the entry from `start` to `end`. Infinity if it has none. */
export function timeOf(view: DataView, start: number, end: number, kind: TimeKind): number {
  const flags = view.getUint8(start);
  if ((flags & kind) === 0) return NEVER;
  return view.getFloat64(end - (kind === HAS_DUE && flags & HAS_HOLD ? 16 : 8), true);
}

/** Visits a block's entries, with the offsets of each entry and its key. For an expiry, `keyStart` is -1. */
export function eachEntry(
  block: Uint8Array,
  visit: (start: number, end: number, keyStart: number, keyEnd: number) => void,
): void {
  const input = new ByteReader(block);
  while (input.at < block.length) {
    const start = input.at;
    const flags = input.byte();
    const keyStart = flags & EXPIRY ? -1 : input.skip(input.varint());
    const keyEnd = input.at;
    input.skip(flags & EXPIRY ? 8 : input.varint());
    if (keyStart >= 0) input.skip((flags & HAS_DUE ? 8 : 0) + (flags & HAS_HOLD ? 8 : 0));
    visit(start, input.at, keyStart, keyEnd);
  }
}
