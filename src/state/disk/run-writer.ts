import { ByteWriter } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import type { Cache } from '../../contracts/storage.js';
import { HAS_DUE, HAS_HOLD, timeOf } from '../entries.js';
import { Block } from './block.js';
import { newOutline, Run } from './run.js';

// Its hashes then fit inside a page of LMDB's tree, and a lookup copies little.
const BLOCK_ENTRIES = 480;
const BLOCK_BYTES = 24_000;
const COMMIT_BYTES = 8 << 20;

/** Entries in order of hash. */
export interface Entries {
  /** Of the next. Infinity at the end. */
  readonly hash: number;
  moveTo(out: ByteWriter): void;
}

/** Merges entries into a new run at `page`. It holds no more of them in memory than one commit takes. */
export async function writeRun(cache: Cache, page: number, sources: readonly Entries[]): Promise<Run> {
  const block = new Block();
  const ends = new ByteWriter();
  const summaries: number[][] = [[], [0], [], []];
  const info = { page, blocks: 0, count: 0, size: 0, bytes: 0 };
  for (; ; info.blocks++) {
    const [due, hold] = fillBlock(block, ends, sources);
    if (ends.length === 0) break;
    info.size = info.count += ends.length / 4;
    info.bytes += block.body.length;
    block.body.bytes(ends.written());
    cache.write(page + 2 * info.blocks, block.hashes.written());
    cache.write(page + 2 * info.blocks + 1, block.body.written());
    [block.hash(0), info.count, due, hold].forEach((value, i) => void summaries[i].push(value));
    if (cache.pendingBytes >= COMMIT_BYTES) await cache.commit();
  }
  const outline = newOutline(info);
  summaries.forEach((values, i) => void outline[i].set(values));
  return new Run(cache, info, outline);
}

/** Gives its earliest times. Entries of one hash stay in one block, so that a lookup needs no second. */
function fillBlock(
  { hashes, body }: Block,
  ends: ByteWriter,
  sources: readonly Entries[],
): [due: number, hold: number] {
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
    next.moveTo(body);
    ends.uint32(body.length);
    due = Math.min(due, timeOf(body.view, start, body.length, HAS_DUE));
    hold = Math.min(hold, timeOf(body.view, start, body.length, HAS_HOLD));
  }
}
