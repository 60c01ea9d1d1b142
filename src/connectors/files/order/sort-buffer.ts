import { oldestOf } from '../../../base/time.js';
import type { Field } from '../../../columns/batch.js';
import type { Scratch } from '../../../columns/scratch.js';
import type { SortKey } from '../../reading/reader-state.js';
import { compareKeys, LAST_KEY, SortRows, type UnsortedRows } from './sort-rows.js';
import { SpillFile } from './spill-file.js';
import { SpilledRun } from './spilled-run.js';
import { countAtMost } from './times.js';

// A merge keeps a block of each run in memory. So many runs of one level are merged into one of the next.
const MAX_RUNS = 128;
const MAX_BLOCK_ROWS = 4096;
const BLOCKS_IN_A_BATCH = 1024;

interface SortOptions {
  /** The columns, which only ever grow. */
  fields(): readonly Field[];
  /** The most bytes of rows in one batch. */
  readonly batchBytes: number;
  /** Holds the rows that `take` gives, until the next `take` or `spill`. */
  readonly scratch: Scratch;
  readonly folder: string | undefined;
  readonly maxRuns?: number;
}

/** An external merge sort: it takes rows in any order, and gives them back in order of their keys. */
export class SortBuffer {
  length = 0;
  /** The rows in memory: `sorted`, which lie in the scratch arrays, and those that were `added` since. */
  private sorted: SortRows | undefined;
  private added: UnsortedRows[] = [];
  private addedBytes = 0;
  private readonly onCopied: (() => void)[] = [];
  private file: SpillFile | undefined;
  private runs: SpilledRun[] = [];
  /** The largest average size of a row in any set of rows that were sorted together. */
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

  get oldest(): number {
    const firsts = [this.sorted?.keyAt(0), ...this.runs.map((run) => run.firstKey)];
    const added = this.added.reduce((oldest, { times }) => Math.min(oldest, oldestOf(times)), Number.POSITIVE_INFINITY);
    return firsts.reduce((oldest, key) => Math.min(oldest, key?.[0] ?? oldest), added);
  }

  /** `onCopied` is called once these rows, and all that were added before them, have been copied. */
  add(rows: UnsortedRows, bytes: number, onCopied?: () => void): void {
    if (onCopied) this.onCopied.push(onCopied);
    if (rows.length === 0) return;
    this.isInSequence &&= rows.sequenceOf(0) > this.lastSequence;
    this.lastSequence = rows.sequenceOf(rows.length - 1);
    this.added.push(rows);
    this.addedBytes += bytes;
    this.length += rows.length;
  }

  /** Counts the rows in memory that are no newer than `time`. */
  countUpTo(time: number): number {
    const sorted = this.sorted?.countUpTo([time, Number.POSITIVE_INFINITY]) ?? 0;
    return this.added.reduce((sum, { times }) => sum + countAtMost(times, time), sorted);
  }

  /** Moves the rows in memory to the disk, as one sorted run. */
  spill(): void {
    const sorted = this.sortInMemory();
    if (!sorted) return;
    this.file ??= new SpillFile(this.options.folder);
    const run = new SpilledRun(this.file, 0);
    run.append(sorted, this.blockRows);
    this.runs.push(run);
    this.sorted = undefined;
    const { maxRuns = MAX_RUNS } = this.options;
    while (this.runs.at(-maxRuns)?.level === this.runs.at(-1)?.level) this.merge(this.runs.splice(-maxRuns));
  }

  /** Removes the first rows: at most `limit`, and none after `last`. Undefined if there is none. */
  take(last: SortKey, limit: number): SortRows | undefined {
    if (this.hasSpilled) this.spill();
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
    this.addedBytes = 0;
    this.length = 0;
    this.rowBytes = 1;
    this.lastSequence = -1;
    this.isInSequence = true;
  }

  private get blockRows(): number {
    return Math.min(MAX_BLOCK_ROWS, Math.ceil(this.batchRows / BLOCKS_IN_A_BATCH));
  }

  private sortInMemory(): SortRows | undefined {
    const { scratch, fields } = this.options;
    if (this.added.length === 0 && (!this.sorted || this.sorted.rows.fields === fields())) return this.sorted;
    this.rowBytes = Math.max(this.rowBytes, this.bytesInMemory / this.rowsInMemory);
    const kept = this.sorted ? [SortRows.concat(fields(), [this.sorted])] : [];
    scratch.reset();
    const all = SortRows.concat(fields(), [...kept, ...this.added.splice(0)], scratch.allocate);
    for (const call of this.onCopied.splice(0)) call();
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
    const blocks = this.loadFirstRows(runs, last, limit);
    if (blocks.length === 0) return undefined;
    scratch.reset();
    const all = SortRows.concat(fields(), blocks, scratch.allocate);
    const rows = all.take(all.order(this.isInSequence, scratch.allocate).subarray(0, limit), scratch.allocate);
    for (const run of runs) run.drop(rows.keyAt(rows.length - 1));
    return rows;
  }

  /** Loads blocks in order of their first keys, until `limit` rows are known to come before all that is on the disk. */
  private loadFirstRows(runs: readonly SpilledRun[], last: SortKey, limit: number): SortRows[] {
    const peek = (key: SortKey): SortRows[] => runs.flatMap((run) => run.peek(key, limit));
    const rowsOf = (blocks: readonly SortRows[]): number => blocks.reduce((sum, { length }) => sum + length, 0);
    // A peek searches every loaded block, so the next one waits until the missing number of rows has been loaded.
    for (let missing = 0, bytes = 0; ; ) {
      const run = nextRunToLoad(runs);
      if (!run?.nextUnloadedKey || compareKeys(run.nextUnloadedKey, last) > 0) return peek(last);
      const isFull = bytes > this.options.batchBytes && Number.isFinite(limit);
      if (missing <= 0 || isFull) {
        const blocks = peek(run.nextUnloadedKey);
        missing = limit - rowsOf(blocks);
        if (missing <= 0 || (isFull && blocks.length > 0)) return blocks;
      }
      const block = run.load();
      missing -= block.rows;
      bytes += block.size;
    }
  }

  private merge(runs: readonly SpilledRun[]): void {
    const merged = new SpilledRun(this.file as SpillFile, runs[0].level + 1);
    const limit = Math.min(this.batchRows, MAX_RUNS * MAX_BLOCK_ROWS);
    for (let rows = this.takeFrom(runs, LAST_KEY, limit); rows; rows = this.takeFrom(runs, LAST_KEY, limit))
      merged.append(rows, this.blockRows);
    this.runs.push(merged);
  }
}

function nextRunToLoad(runs: readonly SpilledRun[]): SpilledRun | undefined {
  let earliest: SpilledRun | undefined;
  for (const run of runs)
    if (
      run.nextUnloadedKey &&
      !(earliest?.nextUnloadedKey && compareKeys(earliest.nextUnloadedKey, run.nextUnloadedKey) < 0)
    )
      earliest = run;
  return earliest;
}
