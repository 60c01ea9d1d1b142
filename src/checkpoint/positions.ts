import type { Json } from '../base/json.js';
import type { Epoch } from '../contracts/context.js';
import type { Positions } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import { readBlocks, writeBlocks } from './blocks.js';
import type { StoredPositions } from './records.js';

const FOLDER = 'positions';
const BLOCK_ENTRIES = 4096;
// Opening a file costs about as much as reading this many entries.
const FILE_COST = 500;

type Entry = readonly [split: string, position: Json];

function* blocksOf(entries: readonly Entry[]): Generator<Uint8Array> {
  for (let at = 0; at < entries.length; at += BLOCK_ENTRIES)
    yield Buffer.from(JSON.stringify(entries.slice(at, at + BLOCK_ENTRIES)));
}

/** The source's positions, stored as changes: a batch costs the same however many splits there are. */
export class PositionLog {
  private readonly current = new Map<string, Json>();
  /** Files that the commit in the making no longer lists. */
  private expired: string[] = [];

  static async open(storage: Storage, stored: StoredPositions = { files: [], recent: [] }): Promise<PositionLog> {
    const log = new PositionLog(storage, stored);
    const listed = new Set(stored.files.map(([name]) => name));
    log.expired = (await storage.list(FOLDER)).filter((name) => !listed.has(name));
    for (const name of listed)
      for await (const block of readBlocks(storage, `${FOLDER}/${name}`)) log.apply(JSON.parse(block.toString()));
    log.apply(stored.recent);
    return log;
  }

  private constructor(
    private readonly storage: Storage,
    private stored: StoredPositions,
  ) {}

  get all(): Positions {
    return this.current;
  }

  /** Returns what the commit is to hold. A few changes go into the commit itself, and more into a file. */
  async write({ batchId, attempt }: Epoch, moved: Positions, mostRecent: number): Promise<StoredPositions> {
    const { files } = this.stored;
    const recent = [...new Map([...this.stored.recent, ...moved])];
    this.apply(moved);
    this.stored = { files, recent };
    if (recent.length <= mostRecent) return this.stored;
    // All are written again once that is half as much to read, which keeps the writing in proportion to the changes.
    const cost = files.reduce((sum, [, entries]) => sum + FILE_COST + entries, recent.length);
    const startsOver = cost > 2 * this.current.size;
    const entries = startsOver ? [...this.current] : recent;
    const name = `${batchId}.${attempt}`;
    await writeBlocks(this.storage, `${FOLDER}/${name}`, blocksOf(entries));
    if (startsOver) this.expired.push(...files.map(([old]) => old));
    this.stored = { files: [...(startsOver ? [] : files), [name, entries.length]], recent: [] };
    return this.stored;
  }

  /** After the commit. */
  async cleanUp(): Promise<void> {
    for (const name of this.expired.splice(0)) await this.storage.remove(`${FOLDER}/${name}`);
  }

  private apply(changes: Iterable<Entry>): void {
    for (const [split, position] of changes) {
      if (position === null) this.current.delete(split);
      else this.current.set(split, position);
    }
  }
}
