import type { Decoded, Plan } from '../../formats/piece.js';

/** Whole records of one split, ready to be decoded. */
export interface Chunk {
  readonly split: string;
  /** The input's name, for messages. */
  readonly source: string;
  /** The lines before it. Absent where it follows the chunk before. */
  readonly line?: number;
  readonly size: number;
  /** What it counts for in the window, where its cells take far more memory than its bytes. */
  readonly weight?: number;
  decode(plan: Plan): Promise<Decoded>;
  /** It will not be decoded again. */
  release?(): void;
}

/** Says that no more input is at hand for now, so a batch should not wait for it. */
export const PAUSE = 'pause';
export type Chunks<C> = AsyncIterator<C | typeof PAUSE> | Iterator<C | typeof PAUSE>;

/** A chunk on its way through a decoder. */
export class Decoding<C extends Chunk> {
  readonly chunk: C;
  /** The result by `plan`, once that is the last plan asked for. */
  result: Promise<{ decoded: Decoded; plan: Plan }>;
  /** The records that earlier batches took, and the rejects among them. */
  taken = 0;
  rejectsTaken = 0;
  line: number | undefined;

  constructor(chunk: C, plan: Plan) {
    this.chunk = chunk;
    this.line = chunk.line;
    this.result = quietly(this.decode(plan));
  }

  /** Decodes it again by a new plan, if `needed` says so. */
  revise(plan: Plan, needed: (decoded: Decoded, plan: Plan) => boolean): void {
    this.result = quietly(
      this.result.then((last) => (last.plan !== plan && needed(last.decoded, last.plan) ? this.decode(plan) : last)),
    );
  }

  private async decode(plan: Plan): Promise<{ decoded: Decoded; plan: Plan }> {
    return { decoded: await this.chunk.decode(plan), plan };
  }
}

/** A failure ahead of the reader is raised when the reader gets there, if it ever does. */
function quietly<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => undefined);
  return promise;
}

// Enough to keep the decoding threads busy while a batch is processed, and little enough to bound memory.
const WINDOW_BYTES = 64 * 2 ** 20;
const WINDOW_CHUNKS = 64;

/** Reads and decodes a window ahead of the chunk that was last asked for, and no further: this is the backpressure. */
export class ReadAhead<C extends Chunk> {
  readonly queue: (Decoding<C> | typeof PAUSE)[] = [];
  private readonly chunks: Chunks<C>;
  private readonly planNow: () => Plan;
  private cursor = 0;
  private reading: Promise<void> | undefined;
  private end: { error?: unknown } | undefined;

  constructor(chunks: Chunks<C>, planNow: () => Plan) {
    this.chunks = chunks;
    this.planNow = planNow;
  }

  /** The item at `index` of the queue, or undefined at the end. It moves the window there. */
  async at(index: number): Promise<Decoding<C> | typeof PAUSE | undefined> {
    this.cursor = index;
    this.fill();
    while (index >= this.queue.length && !this.end) await this.reading;
    if (index >= this.queue.length && this.end && 'error' in this.end) throw this.end.error;
    return this.queue[index];
  }

  /** Whether the queue is all that there is to come. */
  async isExhausted(): Promise<boolean> {
    return (await this.at(0).catch(() => PAUSE)) === undefined;
  }

  async filled(): Promise<void> {
    while (this.reading) await this.reading;
  }

  get hasEnded(): boolean {
    return this.end !== undefined && !('error' in this.end) && this.queue.length === 0;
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
    const ahead = this.queue.slice(this.cursor);
    const bytes = ahead.reduce((sum, item) => sum + (item === PAUSE ? 0 : (item.chunk.weight ?? item.chunk.size)), 0);
    if (ahead.length < WINDOW_CHUNKS && bytes < WINDOW_BYTES) {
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
      else if (!this.end) this.queue.push(value === PAUSE ? PAUSE : new Decoding(value, this.planNow()));
    } catch (error) {
      this.end ??= { error };
    }
  }
}
