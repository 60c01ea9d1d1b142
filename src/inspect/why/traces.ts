import { plural, withCommas } from '../../base/text.js';
import { type ColumnBatch, columnNamed, originText, type RowOrigin, timesOf } from '../../columns/batch.js';
import { jsonLine } from '../../formats/json/write.js';
import type { TracedRow } from './explanation.js';
import type { Fate } from './fates.js';

const TAG = '<row read again>';
const MOST_ROWS = 1_000_000;
// What a trace takes beside its text.
const TRACE_BYTES = 400;
const UNDECIDED: Verdict = ['filtered', ''];

export type Verdict = readonly [fate: Fate, detail: string];

export interface Trace extends Omit<TracedRow, 'fate' | 'detail' | 'task' | 'time'> {
  readonly id: number;
  time: number | undefined;
  /** A function, where later batches can change it. Rows share these, as there may be a million. */
  verdict: Verdict | ((trace: Trace) => Verdict);
  /** Once in the output, a row is kept, whatever becomes of its copies. */
  isOut: boolean;
}

export const bytesOfTrace = (json: string): number => TRACE_BYTES + json.length;

export function idOf(origin: RowOrigin | undefined): number | undefined {
  return origin?.source === TAG ? origin.line : undefined;
}

/** A string that was built up piece by piece keeps its pieces, at several times the size. */
export function compact(text: string): string {
  return Buffer.from(text).toString();
}

/**
 * The rows that are followed. Real places repeat, in a rotated file or after a restart, so operators are given a
 * number for each row in place of its place.
 */
export class Traces {
  batchId = 0;
  private bytes = 0;
  private readonly all = new Map<number, Trace>();
  private readonly oldestFirst = this.all.values();
  private dropped = 0;
  private rekeyed = 0;
  private firstId = 0;
  private nextId = 0;
  private firstUnfrozenId = 0;
  private input!: ColumnBatch;
  private time: string | undefined;
  private lineOf: ((row: number) => string) | undefined;

  constructor(private readonly mostBytes: number) {}

  /** The most rows that it could follow. */
  get capacity(): number {
    return Math.min(MOST_ROWS, this.mostBytes / TRACE_BYTES);
  }

  *notices(): Generator<string> {
    if (this.dropped > 0)
      yield `The key has more rows than can be shown, so its first ${withCommas(this.dropped)} are left out.`;
    if (this.rekeyed > 0)
      yield `A step gave another key to ${plural(this.rekeyed, 'row')} that came in with this one. Name the key as the stateful step sees it.`;
  }

  /** Gives the batch's rows with their numbers. */
  begin(batchId: number, input: ColumnBatch, time: string | undefined): ColumnBatch {
    const firstId = this.nextId;
    Object.assign(this, { batchId, input, firstId, nextId: firstId + input.length, lineOf: undefined });
    this.time = input.fields.some(({ name, type }) => name === time && type === 'timestamp') ? time : undefined;
    return { ...input, originOf: (row) => ({ source: TAG, line: firstId + row }) };
  }

  at(origin: RowOrigin | undefined): Trace | undefined {
    return this.all.get(idOf(origin) ?? -1);
  }

  /** Follows a row of the batch's input, if that is where this one comes from. */
  follow(origin: RowOrigin | undefined): void {
    const row = this.rowOf(origin);
    if (row === undefined || this.at(origin)) return;
    const { input, time } = this;
    this.lineOf ??= jsonLine(input, true);
    const hasTime = time !== undefined && columnNamed(input, time).valid?.[row] !== 0;
    this.add(this.firstId + row, {
      origin: input.originOf?.(row),
      json: compact(this.lineOf(row)),
      time: hasTime ? timesOf(input, time)?.[row] : undefined,
      verdict: UNDECIDED,
    });
  }

  /** For an event time that is not in the input, but was computed by a step. */
  takeTimes(rows: ColumnBatch, time: string | undefined): void {
    const times = this.time === undefined ? timesOf(rows, time) : undefined;
    for (let row = 0; times && row < rows.length; row++) {
      const trace = this.at(rows.originOf?.(row));
      if (trace) trace.time ??= times[row];
    }
  }

  /** It has turned out to be of another key. */
  forget(trace: Trace): void {
    this.remove(trace);
    this.rekeyed++;
  }

  addUnreadable(origin: RowOrigin | undefined, json: string, reason: string): void {
    this.add(this.nextId++, { origin, json, time: undefined, verdict: ['rejected', reason] });
  }

  /** The real place of a row, for a message. */
  describe(origin: RowOrigin | undefined): string {
    const row = this.rowOf(origin);
    const real =
      row === undefined ? (idOf(origin) === undefined ? origin : this.at(origin)?.origin) : this.input.originOf?.(row);
    return real ? originText(real) : 'an earlier row';
  }

  /** Its rows have not all met their fates, as the batch was cut short. */
  abandon(batchId: number): void {
    for (const trace of this.all.values()) if (trace.batchId === batchId) this.remove(trace);
  }

  /** What is still open stays as it is, since the batches that would decide it cannot be read. */
  freeze(remark: string): void {
    for (const trace of this.all.values()) {
      if (trace.id < this.firstUnfrozenId) continue;
      const [fate, detail] = verdictOf(trace);
      trace.verdict = [fate, fate === 'held' ? `${detail} (${remark})` : detail];
    }
    this.firstUnfrozenId = this.nextId;
  }

  inInputOrder(task: string | undefined): TracedRow[] {
    const ranks = new Map<string | undefined, number>();
    const traces = [...this.all.values()].sort((a, b) => a.id - b.id);
    // Rows that could not be read were numbered last, and go back between the others.
    const unreadable = new Set(traces.filter(({ json }) => json.startsWith('"')).map(({ batchId }) => batchId));
    const nameOf = ({ batchId, origin }: Trace): string => `${batchId} ${origin?.source}`;
    for (const trace of traces)
      if (unreadable.has(trace.batchId)) ranks.set(nameOf(trace), ranks.get(nameOf(trace)) ?? ranks.size);
    const rankOf = (trace: Trace): number => ranks.get(nameOf(trace)) as number;
    traces.sort(
      (a, b) =>
        a.batchId - b.batchId ||
        (unreadable.has(a.batchId) ? rankOf(a) - rankOf(b) || (a.origin?.line ?? 0) - (b.origin?.line ?? 0) : 0),
    );
    return traces.map((trace) => {
      const { batchId, origin, json, time } = trace;
      const [fate, detail] = verdictOf(trace);
      return { task, batchId, origin, json, time, fate, detail };
    });
  }

  private rowOf(origin: RowOrigin | undefined): number | undefined {
    const row = (idOf(origin) ?? -1) - this.firstId;
    return row >= 0 && row < this.input.length ? row : undefined;
  }

  private add(id: number, { origin, json, time, verdict }: Omit<Trace, 'id' | 'batchId' | 'isOut'>): void {
    this.all.set(id, { id, batchId: this.batchId, origin, json, time, verdict, isOut: false });
    this.bytes += bytesOfTrace(json);
    for (; this.all.size > MOST_ROWS || (this.bytes > this.mostBytes && this.all.size > 1); this.dropped++)
      this.remove(this.oldestFirst.next().value as Trace);
  }

  private remove({ id, json }: Trace): void {
    this.all.delete(id);
    this.bytes -= bytesOfTrace(json);
  }
}

export function verdictOf(trace: Trace): Verdict {
  return typeof trace.verdict === 'function' ? trace.verdict(trace) : trace.verdict;
}

export function decide(trace: Trace | undefined, verdict: Trace['verdict']): void {
  if (trace && !trace.isOut) trace.verdict = verdict;
}
