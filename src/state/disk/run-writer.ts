import { ByteWriter } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import type { Cache } from '../../contracts/storage.js';
import { HAS_DUE, HAS_HOLD, timeOf } from '../entries.js';
import { Block } from './block.js';
import { newIndex, Run } from './run.js';

// With this many entries, a block's hashes fit inside a page of LMDB's tree, and a lookup copies little.
const BLOCK_ENTRIES = 480;
const BLOCK_BYTES = 24_000;
const COMMIT_BYTES = 8 << 20;

/** Iterates over entries in order of hash. */
export interface EntryIterator {
  /** The hash of the next entry, or Infinity at the end. */
  readonly hash: number;
  copyNext(out: ByteWriter): void;
}

/** Merges entries into a new run at `page`. It commits as it goes, which bounds its memory. */
export async function writeRun(cache: Cache, page: number, sources: readonly EntryIterator[]): Promise<Run> {
  const block = new Block();
  const ends = new ByteWriter();
  const summaries: { hash: number; end: number; due: number; hold: number }[] = [];
  const info = { page, blocks: 0, count: 0, size: 0, bytes: 0 };
  for (; ; info.blocks++) {
    const [due, hold] = fillBlock(block, ends, sources);
    if (ends.length === 0) break;
    info.size = info.count += ends.length / 4;
    info.bytes += block.body.length;
    block.body.bytes(ends.written());
    cache.write(page + 2 * info.blocks, block.hashes.written());
    cache.write(page + 2 * info.blocks + 1, block.body.written());
    summaries.push({ hash: block.hash(0), end: info.count, due, hold });
    if (cache.pendingBytes >= COMMIT_BYTES) await cache.commit();
  }
  const index = newIndex(info);
  summaries.forEach(({ hash, end, due, hold }, i) => {
    index.firstHashes[i] = hash;
    index.firstEntries[i + 1] = end;
    index.earliestDue[i] = due;
    index.earliestHold[i] = hold;
  });
  return new Run(cache, info, index);
}

/** Returns the block's earliest times. Entries of one hash stay in one block, so that a lookup reads only one. */
function fillBlock(block: Block, ends: ByteWriter, sources: readonly EntryIterator[]): [due: number, hold: number] {
  const { hashes, body } = block;
  let due = NEVER;
  let hold = NEVER;
  let last = -1;
  hashes.length = body.length = ends.length = 0;
  for (;;) {
    let next = sources[0];
    for (let i = 1; i < sources.length; i++) if (sources[i].hash < next.hash) next = sources[i];
    const start = body.length;
    if (next.hash === NEVER || (next.hash !== last && (ends.length >= 4 * BLOCK_ENTRIES || start >= BLOCK_BYTES)))
      return [due, hold];
    last = next.hash;
    hashes.uint32(last);
    next.copyNext(body);
    ends.uint32(body.length);
    due = Math.min(due, timeOf(body.view, start, body.length, HAS_DUE));
    hold = Math.min(hold, timeOf(body.view, start, body.length, HAS_HOLD));
  }
}
