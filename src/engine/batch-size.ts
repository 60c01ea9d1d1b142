import type { Environment } from '../contracts/context.js';
import type { BatchBudget } from '../contracts/source.js';

// The memory to allow for each row or open window of a batch, which leaves room for all else.
const BYTES_PER_ENTRY = 1024;
// Node, the decoders and the input that is read ahead take this much, however small a batch is.
const RESERVED_BYTES = 2 ** 28;
// Input can turn from dense to sparse, so a batch is at most this many times as large as the previous batch.
const MAX_GROWTH = 4;

/**
 * Sizes batches for jobs that make many rows or windows of one row, as sliding windows and `flatMap` do. It starts from the
 * worst case, and then goes by what batches have really made: rows that share their windows need no small batches.
 */
export class BatchSizer implements BatchBudget {
  readonly memoryBytes: number;
  private readonly heapBytes: () => number;
  private fanOut: number | undefined;

  constructor(
    private readonly batchRows: number,
    { memoryBytes, heapBytes }: Environment,
  ) {
    this.heapBytes = heapBytes;
    this.memoryBytes = memoryBytes;
  }

  get rows(): number {
    const { fanOut = 1 } = this;
    const free = Math.max(this.memoryBytes / 4, this.memoryBytes - RESERVED_BYTES);
    const bytes = fanOut > 1 ? Math.min(free, this.heapBytes()) : free;
    return Math.min(this.batchRows, Math.ceil(bytes / BYTES_PER_ENTRY / fanOut));
  }

  /** Sets the worst fan-out, which counts until a batch has shown the real one. */
  expect(fanOut: number): void {
    this.fanOut ??= fanOut;
  }

  observe(fanOut: number): void {
    this.fanOut = Math.max(fanOut, (this.fanOut ?? 1) / MAX_GROWTH);
  }
}
