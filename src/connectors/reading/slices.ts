import { originText, type RowOrigin } from '../../columns/batch.js';
import { rowsWhere, sliceRows, takeRows } from '../../columns/reshape.js';
import type { Reject, Warn } from '../../contracts/context.js';
import type { DecodedChunk } from '../../formats/decoding/chunk.js';
import type { SchemaInferrer } from '../../formats/inference/schema-inferrer.js';
import type { DstState, RepeatedHour } from '../../formats/values/repeated-hour.js';
import type { Chunk, ChunkSlice, Footer } from './chunk.js';
import type { DecodeJob } from './read-ahead.js';

// Long cells weigh more, since each operator copies the text of a batch, and a large batch of them is no faster.
const LONG_CELL_BYTES = 1024;
const LONG_CELL_WEIGHT = 16;

/** A slice that a batch means to take: the records from `job.recordsTaken` up to `to`. */
export interface PendingSlice<C extends Chunk = Chunk> {
  readonly job: DecodeJob<C>;
  readonly decoded: DecodedChunk;
  readonly to: number;
}

export function inputBytesOf({ job, decoded, to }: PendingSlice): number {
  const cells = decoded.count * (decoded.columns.length + decoded.profiles.size);
  const weight = job.size > LONG_CELL_BYTES * cells && cells > 0 ? LONG_CELL_WEIGHT : 1;
  return weight * job.size * ((to - job.recordsTaken) / (decoded.count || 1));
}

/** Turns the pending records into rows and rejects, and moves the job past them. */
export function takeSlice<C extends Chunk>(
  pending: PendingSlice<C>,
  inferrer: SchemaInferrer,
  repeatedHour: RepeatedHour,
  warn: Warn,
): ChunkSlice<C> {
  const { job, decoded, to } = pending;
  const { chunk, range, recordsTaken: from, line: baseLine = 0 } = job;
  const { starts, lines } = decoded;
  const inputBytes = inputBytesOf(pending);
  const originOf = originsOf(chunk, baseLine, lines);
  const { rejects, kept } = takeRecords(pending, originOf);
  for (const [topic, { record, message }] of from === 0 ? decoded.warnings : [])
    warn(topic, `${originText(originOf(record))}: ${message}`);
  const records = sliceRows({ ...inferrer.toBatch(decoded, chunk.source), originOf }, from, to);
  const rows = kept ? takeRows(records, kept) : records;
  const recordOf = (row: number): number => from + (kept ? kept[row] : row);

  let dstState: DstState | undefined;
  for (const [column, byRecord] of decoded.dstShifts) {
    const shifts = shiftsByRow(byRecord, rows.length, recordOf);
    const key = inferrer.resolvedSchema?.roles.key ?? [];
    dstState = { ...dstState, ...(chunk.repeatedHour ?? repeatedHour).resolve(rows, column, key, shifts) };
    const [first] = [...shifts].find(([, shift]) => shift > 0) ?? [];
    if (first === undefined) continue;
    warn(
      'repeated-hour',
      `${originText(originOf(recordOf(first)))}: this time happened twice, as the clocks went back. The order of each key's rows decides which is meant.`,
    );
  }

  const endsChunk = to === decoded.count && !(range && range.to < chunk.size);
  return {
    chunk,
    startByte: starts[from],
    endByte: starts[to],
    startLine: baseLine + lines[from],
    endLine: baseLine + lines[to],
    baseLine,
    startsChunk: from === 0 && !range?.from,
    endsChunk,
    footer: to === decoded.count ? footerOf(pending) : undefined,
    release: to === decoded.count ? decoded.release : undefined,
    rows,
    rejects,
    inputBytes,
    dstState,
    lineOf: (row) => baseLine + lines[from + (kept ? kept[row] : row)] + 1,
  };
}

/** `kept` lists the records that are not rejected, counted from the slice's first. It is absent if none is rejected. */
function takeRecords(
  { job, decoded, to }: PendingSlice,
  originOf: (record: number) => RowOrigin,
): { rejects: Reject[]; kept?: Uint32Array } {
  const from = job.recordsTaken;
  const rejects: Reject[] = [];
  const rejected = new Set<number>();
  for (; decoded.rejects[job.rejectsTaken]?.record < to; job.rejectsTaken++) {
    const { record, message: reason, raw, startError, isGap } = decoded.rejects[job.rejectsTaken];
    const origin = originOf(record);
    rejects.push(isGap ? { kind: 'gap', reason, origin } : { kind: 'unreadable', reason, origin, raw, startError });
    rejected.add(record - from);
  }
  job.recordsTaken = to;
  return { rejects, kept: rejected.size > 0 ? rowsWhere(to - from, (row) => !rejected.has(row)) : undefined };
}

/** A function of its own, so that a batch's origins do not keep the decoded columns alive through a closure. */
function originsOf({ source, envelopeAt }: Chunk, line: number, lines: Uint32Array): (record: number) => RowOrigin {
  return (record) => ({ source, line: line + lines[record] + 1, envelopeAt });
}

function footerOf({ job, decoded }: PendingSlice): Footer {
  const { count, rejects, starts, lines } = decoded;
  let first = count;
  for (let i = rejects.length - 1; rejects[i]?.record === first - 1; i--) first--;
  return {
    startByte: starts[first],
    startLine: (job.line ?? 0) + lines[first],
    followsRow: first > 0,
    isWholeChunk: first === 0 && !job.range,
  };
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
