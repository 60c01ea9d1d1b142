import { availableParallelism } from 'node:os';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { RowOrigin } from '../../columns/batch.js';
import type { ByteRange, DecodedChunk, DecodeSpec } from '../../formats/decoding/chunk.js';
import { canHelpDecode, helpDecode } from '../../formats/decoding/decode-pool.js';
import type { RepeatedHour } from '../../formats/values/repeated-hour.js';

/** Whole records of one split, ready to be decoded. */
export interface Chunk {
  readonly split: string;
  /** The input's name, for messages. */
  readonly source: string;
  /** The lines before it. Absent where it follows the chunk before. */
  readonly line?: number;
  readonly size: number;
  /** For one that is read a second time: where its keys stood in a repeated hour at the first. */
  readonly repeatedHour?: RepeatedHour;
  readonly envelopeAt?: RowOrigin['envelopeAt'];
  /** Only a chunk that gives a partial result is asked for a section. */
  decode(spec: DecodeSpec, section?: ByteRange): Promise<DecodedChunk>;
  /** It will not be decoded again. */
  release?(): void;
}

/** Says that no more input is at hand for now, so a batch should not wait for it. */
export const PAUSE = 'pause';
export type Chunks<C> = AsyncIterator<C | typeof PAUSE> | Iterator<C | typeof PAUSE>;

/** A chunk, or a section of one, on its way through a decoder. */
export class Decoding<C extends Chunk> {
  /** The result by `plan`, once that is the last plan asked for. */
  result: Promise<{ decoded: DecodedChunk; spec: DecodeSpec }>;
  /** The records that earlier batches took, and the rejects among them. */
  taken = 0;
  rejectsTaken = 0;
  line: number | undefined;
  isReleased = false;
  private decodings = 0;

  constructor(
    readonly chunk: C,
    spec: DecodeSpec,
    public section?: ByteRange,
  ) {
    this.line = chunk.line;
    this.result = quietly(this.decode(spec));
  }

  get size(): number {
    return this.section ? this.section.to - this.section.from : this.chunk.size;
  }

  /** The result. While other threads are behind, this one takes some of their work. */
  async awaitResult(): Promise<DecodedChunk> {
    while (this.decodings > 0 && canHelpDecode()) {
      await nextTurn();
      if (this.decodings > 0) helpDecode();
    }
    return (await this.result).decoded;
  }

  /** The sections of a chunk share its bytes, which are then left to the collector. */
  release(): void {
    if (this.section) return;
    this.isReleased = true;
    this.chunk.release?.();
  }

  /** Decodes it again by a new plan, if `needed` says so. */
  revise(spec: DecodeSpec, needed: (decoded: DecodedChunk, spec: DecodeSpec) => boolean): void {
    this.result = quietly(
      this.result.then((last) => (last.spec !== spec && needed(last.decoded, last.spec) ? this.decode(spec) : last)),
    );
  }

  private async decode(spec: DecodeSpec): Promise<{ decoded: DecodedChunk; spec: DecodeSpec }> {
    this.decodings++;
    try {
      return { decoded: await this.chunk.decode(spec, this.section), spec };
    } finally {
      this.decodings--;
    }
  }
}

/** A failure ahead of the reader is raised when the reader gets there, if it ever does. */
function quietly<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => undefined);
  return promise;
}

// Enough to keep the decoding threads busy while a batch is processed, and little enough to bound memory.
const LEAST_WINDOW_BYTES = 24 * 2 ** 20;
const WINDOW_BYTES = 64 * 2 ** 20;
const WINDOW_CHUNKS = 256;

/** Reads and decodes a window ahead of the chunk that was last asked for, and no further: this is the backpressure. */
export class ReadAhead<C extends Chunk> {
  readonly queue: (Decoding<C> | typeof PAUSE)[] = [];
  private cursor = 0;
  private windowBytes = LEAST_WINDOW_BYTES;
  private reading: Promise<void> | undefined;
  private end: { error?: unknown } | undefined;

  constructor(
    private readonly chunks: Chunks<C>,
    private readonly currentSpec: () => DecodeSpec,
    /** Of the usual window. */
    private readonly share = 1,
  ) {}

  /** The item at `index` of the queue, or undefined at the end. It moves the window there. */
  async at(index: number): Promise<Decoding<C> | typeof PAUSE | undefined> {
    this.cursor = index;
    this.fill();
    while (index >= this.queue.length && !this.end) await this.reading;
    if (index >= this.queue.length && this.end && 'error' in this.end) throw this.end.error;
    return this.queue[index];
  }

  /** Whether nothing is left, in the queue or to come. */
  async isExhausted(): Promise<boolean> {
    return (await this.at(0).catch(() => PAUSE)) === undefined;
  }

  /** More than a batch is of no use, and one decoding thread gets through three quarters of that while a batch runs. */
  expect(batchBytes: number): void {
    this.windowBytes = Math.max(
      LEAST_WINDOW_BYTES,
      Math.min(WINDOW_BYTES, batchBytes * (availableParallelism() > 2 ? 1 : 3 / 4)),
    );
  }

  async filled(): Promise<void> {
    while (this.reading) await this.reading;
  }

  get hasEnded(): boolean {
    return this.end !== undefined && !('error' in this.end) && this.queue.length === 0;
  }

  /** Where a result is partial, ends its item there, and queues the rest of it next. */
  divide(item: Decoding<C>, { isPartial, starts, lines, count }: DecodedChunk): void {
    const { from, to } = item.section ?? { from: 0, to: item.chunk.size };
    if (!isPartial || starts[count] >= to) return;
    item.section = { from, to: starts[count] };
    const rest = new Decoding(item.chunk, this.currentSpec(), { from: starts[count], to, records: 2 * count });
    rest.line = (item.line ?? 0) + lines[count];
    this.queue.splice(this.queue.indexOf(item) + 1, 0, rest);
  }

  drop(count: number): void {
    this.queue.splice(0, count);
    this.cursor = Math.max(0, this.cursor - count);
  }

  async close(): Promise<void> {
    this.end = {};
    await this.reading;
    await this.chunks.return?.();
  }

  private fill(): void {
    if (this.reading || this.end) return;
    const ahead = this.queue.slice(this.cursor, this.cursor + WINDOW_CHUNKS);
    const bytes = ahead.reduce((sum, item) => sum + (item === PAUSE ? 0 : item.chunk.size), 0);
    // Until there is a schema, all that is decoded has to be decoded again.
    const most = this.currentSpec().columns.length > 0 ? WINDOW_CHUNKS : 3;
    if (ahead.length < most && bytes < this.share * this.windowBytes) {
      this.reading = this.read().then(() => {
        this.reading = undefined;
        this.fill();
      });
    }
  }

  private async read(): Promise<void> {
    try {
      const { done, value } = await this.chunks.next();
      if (done) this.end ??= {};
      else if (!this.end) this.queue.push(value === PAUSE ? PAUSE : new Decoding(value, this.currentSpec()));
    } catch (error) {
      this.end ??= { error };
    }
  }
}
