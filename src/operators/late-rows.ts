import { plural } from '../base/text.js';
import { isoText, oldestOf } from '../base/time.js';
import { type ColumnBatch, originText, timesOf } from '../columns/batch.js';
import { flaggedRows, takeRows } from '../columns/reshape.js';
import type { OperatorContext, Times } from '../contracts/operator.js';
import { rowRejecter } from './rejects.js';

/** Spark's watermark starts at 1970. Operators that are not Spark's have none until they have seen a row. */
export function sparkTime(watermark: number): number {
  return Math.max(0, watermark);
}

/** In Spark a row exactly at the watermark is late. It is not if an earlier operator has held it until now. */
export function isLateForSpark(time: number, { lateEventsWatermark, upstreamBuffers }: Times): boolean {
  return upstreamBuffers ? time < lateEventsWatermark : time <= sparkTime(lateEventsWatermark);
}

/** Whether state that ends exactly at the watermark is due. It is not while a row of that time may still come. */
export function closesAtWatermark({ upstreamBuffers }: Times): boolean {
  return !upstreamBuffers;
}

/** Gives a function that rejects a row as late, with the time that the watermark or its key had `reached`. */
export function lateRejecter(
  rows: ColumnBatch,
  time: string | undefined,
  limitName: 'the watermark' | 'its key',
  context: OperatorContext,
): (row: number, reached: number) => void {
  const times = timesOf(rows, time) as Float64Array;
  const limitTexts = new Map<number, string>();
  return rowRejecter('late', rows, context, (reached: number, row) => {
    if (!limitTexts.has(reached)) limitTexts.set(reached, `${limitName} had reached ${isoText(reached)}`);
    return `its time is ${isoText(times[row])}, and ${limitTexts.get(reached)}`;
  });
}

/** Rejects the late rows, and returns the others. If `isLate` holds for a time, it must for all earlier times. */
export function dropLate(
  input: ColumnBatch,
  column: string | undefined,
  context: OperatorContext,
  isLate: (time: number) => boolean,
): ColumnBatch {
  const times = timesOf(input, column) as Float64Array;
  if (times.length === 0 || !isLate(oldestOf(times))) return input;
  const reject = lateRejecter(input, column, 'the watermark', context);
  const { lateEventsWatermark } = context.times;
  const reached = Number.isFinite(lateEventsWatermark) ? lateEventsWatermark : 0;
  const timely = new Uint8Array(input.length).fill(1);
  for (let row = 0; row < input.length; row++) {
    if (!isLate(times[row])) continue;
    timely[row] = 0;
    reject(row, reached);
  }
  return takeRows(input, flaggedRows(timely));
}

const PROCESSED_ANYWAY =
  'Such rows are processed as they come. To wait for them, use --watermark (withWatermark, and ordered for a state function).';

/** Counts the rows that are older than their key's newest row, to warn a job that has no watermark. */
export class OutOfOrderRows {
  private count = 0;
  private example = 0;

  add(row: number): void {
    this.count++;
    this.example = row;
  }

  report(input: ColumnBatch, { warn, batchId }: OperatorContext, outcome = PROCESSED_ANYWAY): void {
    if (this.count === 0) return;
    const origin = input.originOf?.(this.example);
    warn(
      'behind',
      `In batch ${batchId}, ${plural(this.count, 'row')} came after a newer row of the same key${origin ? `, one at ${originText(origin)}` : ''}. ${outcome}`,
    );
  }
}
