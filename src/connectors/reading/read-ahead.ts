import { availableParallelism } from 'node:os';
import type { ByteRange, DecodedChunk, DecodeSpec } from '../../formats/decoding/chunk.js';
import { helpDecodeUntil } from '../../formats/decoding/decode-pool.js';
import { type Chunk, type Chunks, PAUSE } from './chunk.js';

// The window keeps the decoding threads busy while a batch is processed, and is small enough to bound memory.
const MIN_WINDOW_BYTES = 24 * 2 ** 20;
const MAX_WINDOW_BYTES = 64 * 2 ** 20;
const MAX_WINDOW_CHUNKS = 256;

/** A chunk in the read-ahead window. A chunk that is too much to decode at once has a job for each `range`. */
export class DecodeJob<C extends Chunk> {
  result: Promise<{ decoded: DecodedChunk; spec: DecodeSpec }>;
  /** The records that earlier batches took, and the rejects among them. */
  recordsTaken = 0;
  rejectsTaken = 0;
  line: number | undefined;
  isReleased = false;
  private running = 0;

  constructor(
    readonly chunk: C,
    spec: DecodeSpec,
    public range?: ByteRange,
  ) {
    this.line = chunk.line;
    this.result = deferFailure(this.decode(spec));
  }

  get size(): number {
    return this.range ? this.range.to - this.range.from : this.chunk.size;
  }

  async awaitResult(): Promise<DecodedChunk> {
    await helpDecodeUntil(() => this.running === 0);
    return (await this.result).decoded;
  }

  /** The ranges of a chunk share its bytes, so a divided chunk is left to the garbage collector. */
  release(): void {
    if (this.range) return;
    this.isReleased = true;
    this.chunk.release?.();
  }

  /** Decodes again by a new spec, if the result by the old one `isStale`. */
  redecode(spec: DecodeSpec, isStale: (decoded: DecodedChunk, spec: DecodeSpec) => boolean): void {
    this.result = deferFailure(
      this.result.then((last) => (last.spec !== spec && isStale(last.decoded, last.spec) ? this.decode(spec) : last)),
    );
  }

  private async decode(spec: DecodeSpec): DecodeJob<C>['result'] {
    this.running++;
    try {
      return { decoded: await this.chunk.decode(spec, this.range), spec };
    } finally {
      this.running--;
    }
  }
}

/** A failure ahead of the reader is not an unhandled rejection. It is raised if and when the reader gets there. */
function deferFailure<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => undefined);
  return promise;
}

/** Reads and decodes a window ahead of the chunk that was last asked for, and no further: this is the backpressure. */
export class ReadAhead<C extends Chunk> {
  readonly queue: (DecodeJob<C> | typeof PAUSE)[] = [];
  private cursor = 0;
  private windowBytes = MIN_WINDOW_BYTES;
  private pendingRead: Promise<void> | undefined;
  private end: { error?: unknown } | undefined;

  constructor(
    private readonly chunks: Chunks<C>,
    private readonly currentSpec: () => DecodeSpec,
    private readonly windowShare: number,
  ) {}

  /** Moves the window to `index` of the queue, and gives what is there. Undefined at the end of the chunks. */
  async at(index: number): Promise<DecodeJob<C> | typeof PAUSE | undefined> {
    this.cursor = index;
    this.fill();
    while (index >= this.queue.length && !this.end) await this.pendingRead;
    if (index >= this.queue.length && this.end && 'error' in this.end) throw this.end.error;
    return this.queue[index];
  }

  /**
   * A window of more than a batch is of no use, and a single decoding thread manages 3/4 of one while a batch runs.
   * A reader that `needsWhole` batches ahead would wait for the rest.
   */
  resizeFor(batchBytes: number, needsWhole: boolean): void {
    const bytes = batchBytes * (needsWhole || availableParallelism() > 2 ? 1 : 3 / 4);
    this.windowBytes = Math.max(MIN_WINDOW_BYTES, Math.min(MAX_WINDOW_BYTES, bytes));
  }

  async filled(): Promise<void> {
    while (this.pendingRead) await this.pendingRead;
  }

  get hasEnded(): boolean {
    return this.end !== undefined && !('error' in this.end) && this.queue.length === 0;
  }

  /** If a job's result is partial, ends the job there, and queues another for the rest of its bytes. */
  divide(job: DecodeJob<C>, { isPartial, starts, lines, count }: DecodedChunk): void {
    const { from, to } = job.range ?? { from: 0, to: job.chunk.size };
    if (!isPartial || starts[count] >= to) return;
    job.range = { from, to: starts[count] };
    const rest = new DecodeJob(job.chunk, this.currentSpec(), { from: starts[count], to, records: 2 * count });
    rest.line = (job.line ?? 0) + lines[count];
    this.queue.splice(this.queue.indexOf(job) + 1, 0, rest);
  }

  drop(count: number): void {
    this.queue.splice(0, count);
    this.cursor = Math.max(0, this.cursor - count);
  }

  async close(): Promise<void> {
    this.end = {};
    await this.pendingRead;
    await this.chunks.return?.();
  }

  private fill(): void {
    if (this.pendingRead || this.end) return;
    const ahead = this.queue.slice(this.cursor, this.cursor + MAX_WINDOW_CHUNKS);
    const bytes = ahead.reduce((sum, job) => sum + (job === PAUSE ? 0 : job.chunk.size), 0);
    // Until there is a schema, whatever is decoded has to be decoded again.
    const maxChunks = this.currentSpec().columns.length > 0 ? MAX_WINDOW_CHUNKS : 3;
    if (ahead.length < maxChunks && bytes < this.windowShare * this.windowBytes) {
      this.pendingRead = this.read().then(() => {
        this.pendingRead = undefined;
        this.fill();
      });
    }
  }

  private async read(): Promise<void> {
    try {
      const { done, value } = await this.chunks.next();
      if (done) this.end ??= {};
      else if (!this.end) this.queue.push(value === PAUSE ? PAUSE : new DecodeJob(value, this.currentSpec()));
    } catch (error) {
      this.end ??= { error };
    }
  }
}
