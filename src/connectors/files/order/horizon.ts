import type { SniffHints } from '../../../formats/inference/format-options.js';
import type { Batcher } from '../../reading/batcher.js';
import { CHUNK_BYTES } from '../../reading/chunk-cutter.js';
import type { FileChunk } from '../file-chunks.js';
import { Lookahead, type LookaheadLimits } from './lookahead.js';
import { type Sample, Sampler, type UnreadFile } from './samples.js';

// Input of up to this size is looked at whole.
const SMALL_BYTES = 64 * 2 ** 20;
const NEAR: LookaheadLimits = { bytes: 1.5 * CHUNK_BYTES, chunks: 256 };

/** Tells how old the unread rows of one backlog may be: exactly for those that are near, and by samples for the rest. */
export class Horizon {
  private readonly lookahead: Lookahead<FileChunk>;
  private readonly isSmall: boolean;
  private hasLooked = false;
  /** The last chunk that was looked at, unless there is none after it. */
  private reached: FileChunk | undefined;
  /** The samples that are still ahead, the nearest last. Each has the oldest time from there on. */
  private samples: Sample[] | undefined;
  private numbers: ReadonlyMap<string, number> | undefined;

  constructor(
    private readonly batcher: Batcher<FileChunk>,
    private readonly files: readonly UnreadFile[],
    private readonly hintsFor: (path: string) => SniffHints,
  ) {
    this.lookahead = new Lookahead(batcher);
    this.isSmall = files.reduce((sum, { size, offset }) => sum + Math.max(0, size - offset), 0) <= SMALL_BYTES;
  }

  async oldestNear(time: string): Promise<number> {
    const { inferrer, limits } = this.batcher;
    const column = inferrer.spec.columns.findIndex(({ name }) => name === time);
    const reach =
      this.isSmall && !this.hasLooked ? { bytes: limits.lookaheadBytes, chunks: Number.POSITIVE_INFINITY } : NEAR;
    const { oldest, reached } = await this.lookahead.look(column, reach);
    this.hasLooked = true;
    this.reached = reached;
    return oldest;
  }

  /** Of what `oldestNear` has not reached. */
  async oldestFar(time: string): Promise<number> {
    const { reached, batcher } = this;
    if (!reached) return Number.POSITIVE_INFINITY;
    // Where memory is too short to look at small input whole, sorting it is the way to see all of it.
    if (this.isSmall && batcher.limits.lookaheadBytes < SMALL_BYTES) return Number.NEGATIVE_INFINITY;
    this.numbers ??= new Map(this.files.map(({ path }, number) => [path, number]));
    const file = this.numbers.get(reached.source) ?? 0;
    this.samples ??= await this.sampleFrom(file, time);
    const isBehind = (sample?: Sample): boolean =>
      sample !== undefined && (sample.file - file || sample.offset - reached.offset) < 0;
    while (isBehind(this.samples.at(-1))) this.samples.pop();
    return this.samples.at(-1)?.oldest ?? Number.POSITIVE_INFINITY;
  }

  private async sampleFrom(first: number, time: string): Promise<Sample[]> {
    const sampler = new Sampler(this.batcher.inferrer.spec, time, this.hintsFor);
    const samples: Sample[] = [];
    for (let file = first; file < this.files.length; file++)
      for await (const sample of sampler.sample(this.files[file])) samples.push({ ...sample, file });
    let oldest = Number.POSITIVE_INFINITY;
    return samples.reverse().map((sample) => {
      oldest = Math.min(oldest, sample.oldest);
      return { ...sample, oldest };
    });
  }
}
