import { plural, withCommas } from '../../base/text.js';
import { type ColumnBatch, columnNamed, originText, type RowOrigin, timesOf } from '../../columns/batch.js';
import type { Reject } from '../../contracts/context.js';
import { jsonLine } from '../../formats/json/write.js';
import type { TracedRow } from './explanation.js';
import type { Fate } from './fates.js';

const TRACED_SOURCE = '<row read again>';
const MAX_TRACES = 1_000_000;
// The memory that a trace takes beside its text.
const TRACE_BYTES = 400;
const UNDECIDED: Verdict = ['filtered', ''];

export type Verdict = readonly [fate: Fate, detail: string];

/** An input row of the key, while the batches are run again. */
export interface Trace extends Omit<TracedRow, 'fate' | 'detail' | 'task' | 'time'> {
  readonly id: number;
  time: number | undefined;
  /** A function where later batches can still change the verdict. Traces share verdicts, as there may be a million. */
  verdict: Verdict | ((trace: Trace) => Verdict);
  /** A row that has reached the output stays kept, whatever becomes of its copies. */
  isEmitted: boolean;
}

export const bytesOfTrace = (json: string): number => TRACE_BYTES + json.length;

export function traceIdOf(origin: RowOrigin | undefined): number | undefined {
  return origin?.source === TRACED_SOURCE ? origin.line : undefined;
}

/** Copies a string. V8 keeps a concatenated string as a tree of its parts, at several times the size. */
export function flatten(text: string): string {
  return Buffer.from(text).toString();
}

/**
 * The traced rows. Real origins can repeat, in a rotated file or after a restart, so operators get a stand-in for each
 * origin: TRACED_SOURCE, with the row's unique id as its line. When memory runs out, the oldest traces are dropped.
 */
export class Traces {
  batchId = 0;
  private bytes = 0;
  private readonly byId = new Map<number, Trace>();
  private readonly oldestFirst = this.byId.values();
  private dropped = 0;
  private rekeyed = 0;
  private firstId = 0;
  private nextId = 0;
  private firstUnfrozenId = 0;
  private input!: ColumnBatch;
  private timeColumn: string | undefined;
  private lineOf: ((row: number) => string) | undefined;

  constructor(private readonly maxBytes: number) {}

  /** The most traces that could fit. */
  get capacity(): number {
    return Math.min(MAX_TRACES, this.maxBytes / TRACE_BYTES);
  }

  *notices(): Generator<string> {
    if (this.dropped > 0)
      yield `The key has more rows than can be shown, so its first ${withCommas(this.dropped)} are left out.`;
    if (this.rekeyed > 0)
      yield `A step gave another key to ${plural(this.rekeyed, 'row')} that came in with this one. Name the key as the stateful step sees it.`;
  }

  /** Returns the batch's rows with stand-ins for their origins. */
  beginBatch(batchId: number, input: ColumnBatch, time: string | undefined): ColumnBatch {
    const firstId = this.nextId;
    Object.assign(this, { batchId, input, firstId, nextId: firstId + input.length, lineOf: undefined });
    this.timeColumn = input.fields.some(({ name, type }) => name === time && type === 'timestamp') ? time : undefined;
    return { ...input, originOf: (row) => ({ source: TRACED_SOURCE, line: firstId + row }) };
  }

  get(origin: RowOrigin | undefined): Trace | undefined {
    return this.byId.get(traceIdOf(origin) ?? -1);
  }

  allOf({ length, originOf }: ColumnBatch): Set<Trace> {
    const traces = new Set<Trace>();
    for (let row = 0; row < length; row++) {
      const trace = this.get(originOf?.(row));
      if (trace) traces.add(trace);
    }
    return traces;
  }

  /** Begins a trace for the row with this origin, unless that row is from an earlier batch. */
  follow(origin: RowOrigin | undefined): void {
    const row = this.rowOf(origin);
    if (row === undefined || this.get(origin)) return;
    const { input, timeColumn } = this;
    this.lineOf ??= jsonLine(input, true);
    const hasTime = timeColumn !== undefined && columnNamed(input, timeColumn).valid?.[row] !== 0;
    this.add(this.firstId + row, {
      origin: input.originOf?.(row),
      json: flatten(this.lineOf(row)),
      time: hasTime ? timesOf(input, timeColumn)?.[row] : undefined,
      verdict: UNDECIDED,
    });
  }

  /** Gives traces their event time where the input has none, and a step has computed it. */
  noteEventTimes(rows: ColumnBatch, time: string | undefined): void {
    const times = this.timeColumn === undefined ? timesOf(rows, time) : undefined;
    for (let row = 0; times && row < rows.length; row++) {
      const trace = this.get(rows.originOf?.(row));
      if (trace) trace.time ??= times[row];
    }
  }

  /** Removes a row to which a step has given another key. */
  removeRekeyed(trace: Trace): void {
    this.remove(trace);
    this.rekeyed++;
  }

  addUnreadable({ origin, raw, values, reason }: Reject): void {
    const json = JSON.stringify(raw ?? values ?? '');
    this.add(this.nextId++, { origin, json, time: undefined, verdict: ['rejected', `as ${reason}`] });
  }

  realOriginText(origin: RowOrigin | undefined): string {
    const row = this.rowOf(origin);
    const ofEarlierBatch = traceIdOf(origin) === undefined ? origin : this.get(origin)?.origin;
    const real = row === undefined ? ofEarlierBatch : this.input.originOf?.(row);
    return real ? originText(real) : 'an earlier row';
  }

  /** For a batch whose rerun was cut short, so that the verdicts of its rows are incomplete. */
  removeBatch(batchId: number): void {
    for (const trace of this.byId.values()) if (trace.batchId === batchId) this.remove(trace);
  }

  /** Makes the verdicts so far final, since the batches that could change them cannot be read. Held rows get `remark`. */
  freeze(remark: string): void {
    for (const trace of this.byId.values()) {
      if (trace.id < this.firstUnfrozenId) continue;
      const [fate, detail] = verdictOf(trace);
      trace.verdict = [fate, fate === 'held' ? `${detail} (${remark})` : detail];
    }
    this.firstUnfrozenId = this.nextId;
  }

  inInputOrder(task: string | undefined): TracedRow[] {
    const ranks = new Map<string | undefined, number>();
    const traces = [...this.byId.values()].sort((a, b) => a.id - b.id);
    // Unreadable rows, whose JSON is a string, got the last ids of their batch. Such a batch is sorted by source and line.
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
    const row = (traceIdOf(origin) ?? -1) - this.firstId;
    return row >= 0 && row < this.input.length ? row : undefined;
  }

  private add(id: number, { origin, json, time, verdict }: Omit<Trace, 'id' | 'batchId' | 'isEmitted'>): void {
    this.byId.set(id, { id, batchId: this.batchId, origin, json, time, verdict, isEmitted: false });
    this.bytes += bytesOfTrace(json);
    for (; this.byId.size > MAX_TRACES || (this.bytes > this.maxBytes && this.byId.size > 1); this.dropped++)
      this.remove(this.oldestFirst.next().value as Trace);
  }

  private remove({ id, json }: Trace): void {
    this.byId.delete(id);
    this.bytes -= bytesOfTrace(json);
  }
}

export function verdictOf(trace: Trace): Verdict {
  return typeof trace.verdict === 'function' ? trace.verdict(trace) : trace.verdict;
}

export function setVerdict(trace: Trace | undefined, verdict: Trace['verdict']): void {
  if (trace && !trace.isEmitted) trace.verdict = verdict;
}
