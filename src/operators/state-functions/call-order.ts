import type { ColumnBatch } from '../../columns/batch.js';
import { takeRows } from '../../columns/reshape.js';

interface Call {
  /** Its rows in the output. */
  readonly from: number;
  readonly to: number;
  readonly time: number;
  /** Its first row in the input or, for a timer, its key. */
  readonly cause: number | Buffer;
}

/** Keys are called one after another. This puts what they emit in the order that one sorted stream would give. */
export class CallOrder {
  private readonly calls: Call[] = [];

  note(call: Call): void {
    this.calls.push(call);
  }

  sort(output: ColumnBatch): ColumnBatch {
    const rows = new Uint32Array(output.length);
    let count = 0;
    for (const { from, to } of this.calls.sort(compare)) for (let row = from; row < to; row++) rows[count++] = row;
    return takeRows(output, rows);
  }
}

/** At one time, rows come before timers. */
function compare(a: Call, b: Call): number {
  if (a.time !== b.time) return a.time - b.time;
  if (typeof a.cause === 'number') return typeof b.cause === 'number' ? a.cause - b.cause : -1;
  return typeof b.cause === 'number' ? 1 : Buffer.compare(a.cause, b.cause);
}
