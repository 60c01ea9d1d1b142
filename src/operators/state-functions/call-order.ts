import type { ColumnBatch } from '../../columns/batch.js';
import { takeRows } from '../../columns/reshape.js';

interface CallOutput {
  /** The range of the output that the call emitted. */
  readonly from: number;
  readonly to: number;
  readonly time: number;
  /** The index of the call's first row in the input, or for a timer its key. */
  readonly cause: number | Buffer;
}

/** A function is called key by key. This sorts the output into the order that one stream sorted by time would give. */
export class CallOrder {
  private readonly calls: CallOutput[] = [];

  add(call: CallOutput): void {
    this.calls.push(call);
  }

  sort(output: ColumnBatch): ColumnBatch {
    const rows = new Uint32Array(output.length);
    let count = 0;
    for (const { from, to } of this.calls.sort(compare)) for (let row = from; row < to; row++) rows[count++] = row;
    return takeRows(output, rows);
  }
}

/** At equal times, rows come before timers. */
function compare(a: CallOutput, b: CallOutput): number {
  if (a.time !== b.time) return a.time - b.time;
  if (typeof a.cause === 'number') return typeof b.cause === 'number' ? a.cause - b.cause : -1;
  return typeof b.cause === 'number' ? 1 : Buffer.compare(a.cause, b.cause);
}
