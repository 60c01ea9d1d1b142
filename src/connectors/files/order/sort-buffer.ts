import type { Field } from '../../../columns/batch.js';
import type { Scratch } from '../../../columns/scratch.js';
import type { SortKey } from '../../reading/reader-state.js';
import { compareKeys, countAtMost, LAST_KEY, SortRows } from './sort-rows.js';
import { SpillFile } from './spill-file.js';
import { SpilledRun } from './spilled-run.js';

// A merge keeps a block of each run in memory. So many runs of one level are merged into one of the next.
const MOST_RUNS = 128;
const MOST_BLOCK_ROWS = 4096;
const BLOCKS_IN_A_BATCH = 1024;

export interface SortOptions {
  /** The columns, which only ever grow. */
  fields(): readonly Field[];
  /** The most bytes of rows in one batch. */
  readonly batchBytes: number;
  /** For the rows that `take` gives, which the next call of `take` or `spill` voids. */
  readonly scratch: Scratch;
  readonly folder: string | undefined;
  readonly mostRuns?: number;
}

/** An external merge sort: it takes rows in any order, and gives them back in order of their keys. */
export class SortBuffer {
  length = 0;
  /** The rows in memory: those that are sorted, which lie in the scratch arrays, and those that came since. */
  private sorted: SortRows | undefined;
  private added: SortRows[] = [];
  private addedBytes = 0;
  /** For the origins of `added`. It is used again, since new memory costs more in page faults than filling it does. */
  private origins = new Float64Array(0);
  private originsUsed = 0;
  private file: SpillFile | undefined;
  private runs: SpilledRun[] = [];
  /** The largest average size of a row, among all the rows that were sorted together. */
  private rowBytes = 1;
  private lastSequence = -1;
  /** Whether all rows were added in sequence, which spares sorting the ties. */
  private isInSequence = true;

  constructor(private readonly options: SortOptions) {}

  get hasSpilled(): boolean {
    return this.file !== undefined;
  }

  get rowsInMemory(): number {
    return this.added.reduce((sum, { length }) => sum + length, this.sorted?.length ?? 0);
  }

  get bytesInMemory(): number {
    return this.addedBytes + (this.sorted?.length ?? 0) * this.rowBytes;
  }

  /** The most rows that fit a batch, by their size. */
  get batchRows(): number {
    const rowBytes = Math.max(this.rowBytes, this.bytesInMemory / (this.rowsInMemory || 1));
    return Math.ceil(this.options.batchBytes / rowBytes);
  }

  /** After `take`: the time of the first row that is left. */
  get oldest(): number {
    const firsts = [this.sorted?.keyAt(0), ...this.runs.map((run) => run.first)];
    return firsts.reduce((least, key) => Math.min(least, key?.[0] ?? least), Number.POSITIVE_INFINITY);
  }

  /** For rows that are about to be added. */
  roomForOrigins(rows: number): Float64Array {
    if (this.added.length === 0) this.originsUsed = 0;
    if (this.originsUsed + 2 * rows > this.origins.length) {
      this.origins = new Float64Array(Math.max(2 * rows, 2 * this.origins.length));
      this.originsUsed = 0;
    }
    this.originsUsed += 2 * rows;
    return this.origins.subarray(this.originsUsed - 2 * rows, this.originsUsed);
  }

  add(rows: SortRows, bytes: number): void {
    if (rows.length === 0) return;
    this.isInSequence &&= rows.sequences[0] > this.lastSequence;
    this.lastSequence = rows.sequences[rows.length - 1];
    this.added.push(rows);
    this.addedBytes += bytes;
    this.length += rows.length;
  }

  /** The rows in memory that are no newer than `time`. */
  countUpTo(time: number): number {
    const sorted = this.sorted?.countUpTo([time, Number.POSITIVE_INFINITY]) ?? 0;
    return this.added.reduce((sum, { times }) => sum + countAtMost(times, time), sorted);
  }

  /** Moves the rows in memory to the disk. */
  spill(): void {
    const sorted = this.sortInMemory();
    if (!sorted) return;
    this.file ??= new SpillFile(this.options.folder);
    const run = new SpilledRun(this.file, 0);
    run.append(sorted, this.blockRows);
    this.runs.push(run);
    this.sorted = undefined;
    const { mostRuns = MOST_RUNS } = this.options;
    while (this.runs.at(-mostRuns)?.level === this.runs.at(-1)?.level) this.merge(this.runs.splice(-mostRuns));
  }

  /** Removes the first rows: at most `limit`, and none after `last`. Undefined if there is none. */
  take(last: SortKey, limit: number): SortRows | undefined {
    if (this.hasSpilled) {
      this.spill();
      this.origins = new Float64Array(0);
    }
    const rows = this.hasSpilled ? this.takeFrom(this.runs, last, limit) : this.takeFromMemory(last, limit);
    this.length -= rows?.length ?? 0;
    if (this.length === 0) this.clear();
    return rows;
  }

  clear(): void {
    this.file?.close();
    this.file = undefined;
    this.runs = [];
    this.sorted = undefined;
    this.added = [];
    this.origins = new Float64Array(0);
    this.addedBytes = 0;
    this.length = 0;
    this.rowBytes = 1;
    this.lastSequence = -1;
    this.isInSequence = true;
  }

  private get blockRows(): number {
    return Math.min(MOST_BLOCK_ROWS, Math.ceil(this.batchRows / BLOCKS_IN_A_BATCH));
  }

  private sortInMemory(): SortRows | undefined {
    const { scratch, fields } = this.options;
    if (this.added.length === 0 && (!this.sorted || this.sorted.rows.fields === fields())) return this.sorted;
    this.rowBytes = Math.max(this.rowBytes, this.bytesInMemory / this.rowsInMemory);
    const kept = this.sorted ? [SortRows.concat(fields(), [this.sorted])] : [];
    scratch.reset();
    const all = SortRows.concat(fields(), [...kept, ...this.added.splice(0)], scratch.allocate);
    this.addedBytes = 0;
    this.sorted = all.take(all.order(this.isInSequence, scratch.allocate), scratch.allocate);
    return this.sorted;
  }

  private takeFromMemory(last: SortKey, limit: number): SortRows | undefined {
    const sorted = this.sortInMemory();
    const count = Math.min(limit, sorted?.countUpTo(last) ?? 0);
    if (!sorted || count === 0) return undefined;
    this.sorted = count < sorted.length ? sorted.slice(count) : undefined;
    return sorted.slice(0, count);
  }

  private takeFrom(runs: readonly SpilledRun[], last: SortKey, limit: number): SortRows | undefined {
    const { scratch, fields } = this.options;
    const parts = this.loadFirstRows(runs, last, limit);
    if (parts.length === 0) return undefined;
    scratch.reset();
    const all = SortRows.concat(fields(), parts, scratch.allocate);
    const rows = all.take(all.order(this.isInSequence, scratch.allocate).subarray(0, limit), scratch.allocate);
    for (const run of runs) run.drop(rows.keyAt(rows.length - 1));
    return rows;
  }

  /** Loads blocks in order of their first keys, until `limit` rows are known to come before all that is on the disk. */
  private loadFirstRows(runs: readonly SpilledRun[], last: SortKey, limit: number): SortRows[] {
    const peek = (key: SortKey): SortRows[] => runs.flatMap((run) => run.peek(key, limit));
    const rowsOf = (parts: readonly SortRows[]): number => parts.reduce((sum, { length }) => sum + length, 0);
    // Looking costs a search in every block, so it waits until enough rows have come to make up for those that lack.
    for (let lacking = 0, bytes = 0; ; ) {
      const run = earliestUnloaded(runs);
      if (!run?.unloaded || compareKeys(run.unloaded, last) > 0) return peek(last);
      const isFull = bytes > this.options.batchBytes && Number.isFinite(limit);
      if (lacking <= 0 || isFull) {
        const parts = peek(run.unloaded);
        lacking = limit - rowsOf(parts);
        if (lacking <= 0 || (isFull && parts.length > 0)) return parts;
      }
      const block = run.load();
      lacking -= block.rows;
      bytes += block.size;
    }
  }

  private merge(runs: readonly SpilledRun[]): void {
    const merged = new SpilledRun(this.file as SpillFile, runs[0].level + 1);
    const limit = Math.min(this.batchRows, MOST_RUNS * MOST_BLOCK_ROWS);
    for (let rows = this.takeFrom(runs, LAST_KEY, limit); rows; rows = this.takeFrom(runs, LAST_KEY, limit))
      merged.append(rows, this.blockRows);
    this.runs.push(merged);
  }
}

function earliestUnloaded(runs: readonly SpilledRun[]): SpilledRun | undefined {
  let earliest: SpilledRun | undefined;
  for (const run of runs)
    if (run.unloaded && !(earliest?.unloaded && compareKeys(earliest.unloaded, run.unloaded) < 0)) earliest = run;
  return earliest;
}
