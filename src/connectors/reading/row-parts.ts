import { type ColumnBatch, originText, type RowOrigin } from '../../columns/batch.js';
import { sliceRows, takeRows } from '../../columns/reshape.js';
import type { Reject, Warn } from '../../contracts/context.js';
import type { SchemaInferrer } from '../../formats/inference/schema-inferrer.js';
import type { DstState, RepeatedHour } from '../../formats/values/repeated-hour.js';
import { inputOf, originOf, originsOf, type Part, partOf, type Taking, takeRecords } from './parts.js';
import type { Chunk } from './read-ahead.js';

/** A part of a chunk, as rows. */
export interface RowPart<C> extends Part<C> {
  readonly rows: ColumnBatch;
  readonly rejects: readonly Reject[];
  /** What its input counts for, against a batch's limit. */
  readonly inputBytes: number;
  /** Where its keys stood in a repeated hour before it. Absent if it is near none. */
  readonly passages: DstState | undefined;
}

/** Moves the taking's item past its records. */
export function toRowPart<C extends Chunk>(
  taking: Taking<C>,
  inferrer: SchemaInferrer,
  repeatedHour: RepeatedHour,
  warn: Warn,
): RowPart<C> {
  const { item, decoded, to } = taking;
  const { chunk, taken: from } = item;
  const part = partOf(taking);
  const inputBytes = inputOf(taking);
  const rejects: Reject[] = [];
  const kept = takeRecords(taking, rejects);
  for (const [topic, { record, message }] of from === 0 ? decoded.warnings : [])
    warn(topic, `${originText(originOf(item, decoded, record))}: ${message}`);
  const all = { ...inferrer.toBatch(decoded, chunk.source), originOf: originsOf(chunk, part.line, decoded.lines) };
  const rows = kept ? takeRows(sliceRows(all, from, to), kept) : sliceRows(all, from, to);
  let passages: DstState | undefined;
  for (const [column, byRecord] of decoded.repeats) {
    const shifts = shiftsByRow(byRecord, rows.length, (row) => from + (kept ? kept[row] : row));
    const key = inferrer.resolvedSchema?.roles.key ?? [];
    passages = { ...passages, ...(chunk.repeatedHour ?? repeatedHour).resolve(rows, column, key, shifts) };
    const [first] = [...shifts].find(([, shift]) => shift > 0) ?? [];
    if (first === undefined) continue;
    warn(
      'repeated-hour',
      `${originText(rows.originOf?.(first) as RowOrigin)}: this time happened twice, as the clocks went back. The order of each key's rows decides which is meant.`,
    );
  }
  return { ...part, rows, rejects, passages, inputBytes };
}

function shiftsByRow(
  byRecord: ReadonlyMap<number, number>,
  rows: number,
  recordOf: (row: number) => number,
): Map<number, number> {
  const shifts = new Map<number, number>();
  for (let row = 0; row < rows; row++) {
    const shift = byRecord.get(recordOf(row));
    if (shift !== undefined) shifts.set(row, shift);
  }
  return shifts;
}
