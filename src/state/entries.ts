// State as one entry after another. That is the form of expiries, of the disk store's runs, and of all state up to
// format 2. "State" in docs/stored-format.md gives the bytes.
import { ByteReader, viewOf } from '../base/bytes.js';
import { NEVER } from '../base/time.js';
import { type Bytes, startOf } from '../columns/batch.js';
import { KeyTable } from '../columns/key-table.js';
import { gather } from '../columns/reshape.js';

// The flags in an entry's first byte. INCLUSIVE is only for an EXPIRY.
export const HAS_DUE = 1;
export const HAS_HOLD = 2;
export const EXPIRY = 4;
export const INCLUSIVE = 1;
/** Starts a block of columns, which has no entries. */
export const COLUMNS = 8;
/** The most bytes that an entry takes beside its key and its record. */
export const MAX_ENTRY_OVERHEAD = 27;
/** A block ends at either limit. That bounds what it adds to a store's memory. */
export const BLOCK_BYTES = 1 << 20;
export const BLOCK_KEYS = 1 << 15;

export type TimeKind = typeof HAS_DUE | typeof HAS_HOLD;

/** The due time or hold time of the entry from `start` to `end`. Infinity if it has none. */
export function timeOf(view: DataView, start: number, end: number, kind: TimeKind): number {
  const flags = view.getUint8(start);
  if ((flags & kind) === 0) return NEVER;
  return view.getFloat64(end - (kind === HAS_DUE && flags & HAS_HOLD ? 16 : 8), true);
}

/** What a block of a delta or a snapshot does: first its expiries, and then a new record for each key. */
export interface Changes {
  readonly expiries: readonly { readonly time: number; readonly inclusive: boolean }[];
  readonly keys: Bytes;
  /** An empty record removes its key. */
  readonly records: Bytes;
  /** Absent if no key has such a time. */
  readonly due: Float64Array | undefined;
  readonly holds: Float64Array | undefined;
}

export function readEntries(block: Uint8Array): Changes {
  const input = new ByteReader(block);
  const expiries = [];
  const keys = new KeyTable();
  const records = new KeyTable();
  const due: number[] = [];
  const holds: number[] = [];
  while (input.at < block.length) {
    const flags = input.byte();
    if (flags & EXPIRY) expiries.push({ time: input.float64(), inclusive: (flags & INCLUSIVE) !== 0 });
    else {
      keys.append(input.view, input.skip(input.varint()), input.at);
      records.append(input.view, input.skip(input.varint()), input.at);
      due.push(flags & HAS_DUE ? input.float64() : NEVER);
      holds.push(flags & HAS_HOLD ? input.float64() : NEVER);
    }
  }
  return {
    expiries,
    keys: keys.toBytes(),
    records: records.toBytes(),
    due: new Float64Array(due),
    holds: new Float64Array(holds),
  };
}

/** The expiries, and the changes of the keys with these indexes. */
export function takeChanges({ expiries, keys, records, due, holds }: Changes, indexes: Uint32Array): Changes {
  const take = (entries: Bytes): Bytes => {
    const view = viewOf(entries.data);
    const taken = new KeyTable();
    for (const index of indexes) taken.append(view, startOf(entries, index), entries.ends[index]);
    return taken.toBytes();
  };
  return {
    expiries,
    keys: take(keys),
    records: take(records),
    due: due && gather(due, indexes),
    holds: holds && gather(holds, indexes),
  };
}
