import { oldestOf } from '../../../base/time.js';
import type { DecodedChunk } from '../../../formats/decoding/chunk.js';
import type { Batcher } from '../../reading/batcher.js';
import { CHUNK_BYTES } from '../../reading/chunk-cutter.js';
import type { FileChunk, ReadContext } from '../chunks/file-chunk.js';
import type { FileStat } from '../discovery/file-stat.js';
import { type Sample, Sampler } from './sampler.js';
import { suffixMinima, timesIn } from './times.js';

// A backlog of up to this size is checked in full.
const SMALL_BYTES = 64 * 2 ** 20;
const NEAR_BYTES = 1.5 * CHUNK_BYTES;
const NEAR_CHUNKS = 256;

/** Tells how old the unread rows of one backlog may be: exactly for those that are near, and by samples for the rest. */
export class Lookahead {
  private readonly isSmall: boolean;
  private hasLooked = false;
  /** The last chunk that `oldestNear` saw. Undefined if it saw the end of the backlog. */
  private reached: FileChunk | undefined;
  /** For a chunk that batches take slice by slice: the oldest time from each record on. */
  private readonly oldestFromRecord = new WeakMap<DecodedChunk, Float64Array>();
  /** Once the end has been seen: the oldest time after each chunk. Else each small batch would look at all chunks. */
  private readonly oldestAfter = new WeakMap<DecodedChunk, number>();
  /** The samples that are still ahead, the nearest last. Each has the oldest time from there on. */
  private samples: (Sample & { readonly file: number })[] | undefined;
  private fileNumbers: ReadonlyMap<string, number> | undefined;

  constructor(
    private readonly batcher: Batcher<FileChunk>,
    /** `offset` is where a file's unread part starts. */
    private readonly files: readonly (FileStat & { readonly offset: number })[],
    private readonly context: ReadContext,
  ) {
    this.isSmall = files.reduce((sum, { size, offset }) => sum + Math.max(0, size - offset), 0) <= SMALL_BYTES;
  }

  /** The oldest time in the next chunks. They are decoded ahead in any case, so this decodes nothing twice. */
  async oldestNear(timeColumn: string): Promise<number> {
    const { inferrer, limits } = this.batcher;
    const column = inferrer.spec.columns.findIndex(({ name }) => name === timeColumn);
    const looksAtAll = this.isSmall && !this.hasLooked;
    this.hasLooked = true;
    const seen: [DecodedChunk, number][] = [];
    let oldest = Infinity;
    let oldestAfter: number | undefined;
    for (let bytes = 0; ; ) {
      const { job, decoded } = (await this.batcher.peek(seen.length)) ?? {};
      if (!job || !decoded) break;
      const oldestInChunk = this.oldestFrom(decoded, column, job.recordsTaken);
      oldest = Math.min(oldest, oldestInChunk);
      seen.push([decoded, oldestInChunk]);
      oldestAfter = this.oldestAfter.get(decoded);
      if (oldestAfter !== undefined) break;
      bytes += job.recordsTaken === 0 ? job.size : 0;
      this.reached = job.chunk;
      if (looksAtAll ? bytes > limits.lookaheadBytes : bytes > NEAR_BYTES || seen.length > NEAR_CHUNKS) return oldest;
    }
    this.reached = undefined;
    oldest = oldestAfter ?? Infinity;
    for (const [decoded, oldestInChunk] of seen.reverse()) {
      this.oldestAfter.set(decoded, oldest);
      oldest = Math.min(oldest, oldestInChunk);
    }
    return oldest;
  }

  /** The oldest sampled time in the input that `oldestNear` has not reached. */
  async oldestFar(timeColumn: string): Promise<number> {
    const { reached, batcher } = this;
    if (!reached) return Infinity;
    // If memory is too short to check a small backlog in full, sorting it is the way to see all of it.
    if (this.isSmall && batcher.limits.lookaheadBytes < SMALL_BYTES) return -Infinity;
    this.fileNumbers ??= new Map(this.files.map(({ path }, number) => [path, number]));
    const file = this.fileNumbers.get(reached.source) ?? 0;
    this.samples ??= await this.sampleFrom(file, timeColumn);
    for (let next = this.samples.at(-1); next; next = this.samples.at(-1)) {
      if ((next.file - file || next.offset - reached.offset) >= 0) return next.oldest;
      this.samples.pop();
    }
    return Infinity;
  }

  private oldestFrom(decoded: DecodedChunk, column: number, record: number): number {
    if (record === 0) return oldestOf(timesIn(decoded, column));
    const minima = this.oldestFromRecord.get(decoded) ?? suffixMinima(timesIn(decoded, column));
    this.oldestFromRecord.set(decoded, minima);
    return minima[record];
  }

  private async sampleFrom(firstFile: number, timeColumn: string): Promise<(Sample & { file: number })[]> {
    const sampler = new Sampler(timeColumn, this.context);
    const samples = [];
    for (let file = firstFile; file < this.files.length; file++) {
      const { path, offset } = this.files[file];
      for await (const sample of sampler.sample(path, offset)) samples.push({ ...sample, file });
    }
    for (let i = samples.length - 2; i >= 0; i--)
      samples[i].oldest = Math.min(samples[i].oldest, samples[i + 1].oldest);
    return samples.reverse();
  }
}
