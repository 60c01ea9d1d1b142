import type { ColumnBatch, RowOrigin } from '../../columns/batch.js';
import type { Call, Slot, StateSpec, StateStore, Tracer } from '../../contracts/operator.js';
import { jsonLine } from '../../formats/json/write.js';
import { FOR_EVER } from '../../operators/dedup/dedup-kernel.js';
import { setBackOf } from '../../operators/metadata.js';
import type { KeyTest } from '../key-query.js';
import { stateText, timeText } from '../values.js';
import type { TracedCall } from './explanation.js';
import { type Offer, Pairing, signerFor } from './pairing.js';
import { compact, decide, idOf, type Trace, type Traces, type Verdict } from './traces.js';

const UNEMITTED: Verdict = ['filtered', 'by the function, which did not emit it'];
const UNMATCHED: Verdict = ['filtered', 'by the function, unless it became one of the unlike rows that it emitted'];
const COUNTED: Verdict = ['kept', 'by the function, which emits other rows'];
const OF_UNREAD: Verdict = ['repeat', 'of a row from before the batches that were read'];
const OF_FORGOTTEN: Verdict = ['repeat', 'of an earlier row'];

/** A row that stands for its key, and its repeats. */
class Period {
  keptRow: RowOrigin | undefined;
  until = 0;

  constructor(public repeat: Verdict) {}

  readonly judge = ({ id }: Trace): Verdict => {
    if (idOf(this.keptRow) !== id) return this.repeat;
    return ['held', this.until < FOR_EVER ? `until ${timeText(this.until)}` : 'until the input is drained'];
  };
}

interface TraceContext {
  readonly traces: Traces;
  readonly store: StateStore;
  readonly time: string | undefined;
  readonly wanted: KeyTest | undefined;
  readonly onCall: (call: TracedCall) => void;
}

/** Turns what one stateful operator decides into the verdicts of the rows that are followed. */
export class OperatorTracer implements Tracer {
  private readonly periods = new Map<string, Period>();
  private readonly touched = new Map<Slot, Period>();
  private readonly calls: (readonly [Call, isWanted: boolean])[] = [];
  /** Rows that a function has not emitted, and that it may be keeping in its state. */
  private unemitted = new Pairing();
  private ofUnknown = OF_UNREAD;

  constructor(
    private readonly spec: StateSpec,
    private readonly context: TraceContext,
  ) {}

  compared(slot: Slot, origin: RowOrigin | undefined, verdict: Parameters<Tracer['compared']>[2]): void {
    const { traces } = this.context;
    const key = this.keyOf(slot);
    const known = verdict === 'repeat' || verdict === 'successor' ? this.periods.get(key) : undefined;
    const period = known ?? new Period(this.ofUnknown);
    if (verdict !== 'repeat') {
      period.keptRow = origin;
      period.repeat = ['repeat', `of ${traces.describe(origin)}`];
    }
    if (verdict !== 'apart') this.periods.set(key, period);
    if (verdict !== 'apart') this.touched.set(slot, period);
    decide(traces.at(origin), period.judge);
  }

  keptRowOf(slot: Slot): RowOrigin | undefined {
    return this.periods.get(this.keyOf(slot))?.keptRow;
  }

  called(slot: Slot, call: Call): void {
    const { data, at, end } = this.context.store.key(slot);
    this.calls.push([call, this.context.wanted?.(data, at, end) ?? false]);
  }

  emitted(output: ColumnBatch): ColumnBatch {
    const { traces, time } = this.context;
    const origins: (RowOrigin | undefined)[] = [];
    const input = this.calls[0]?.[0].rows ?? output;
    const signer = signerFor(
      input.fields,
      output.fields,
      this.spec.layout.key.map(({ name }) => name),
      time,
    );
    const signIn = signer?.(input);
    const signOut = signer?.(output);
    const lineIn = jsonLine(input);
    const lineOut = jsonLine(output);
    const pairing = new Pairing();
    const isOtherKind = input.fields.some(({ name }) => !output.fields.some((field) => field.name === name));
    for (const [call, isWanted] of this.calls.splice(0)) {
      const originsIn = Array.from(call.order, (row) => input.originOf?.(row));
      pairing.beginCall();
      if (signIn)
        for (const [i, origin] of originsIn.entries()) pairing.offer({ origin, signatures: signIn(call.order[i]) });
      const rowsOut = Array.from({ length: call.emitted }, (_, i) => origins.length + i);
      const offers = rowsOut.map((row) => signOut && this.offerFor(signOut(row), pairing));
      for (const offer of offers) origins.push(offer?.origin);
      const unlike = isOtherKind ? COUNTED : UNMATCHED;
      const verdict = !signIn ? COUNTED : offers.includes(undefined) ? unlike : UNEMITTED;
      for (const origin of originsIn) decide(traces.at(origin), verdict);
      if (isWanted || originsIn.some((origin) => traces.at(origin)))
        this.report(call, Array.from(call.order, lineIn).map(compact), rowsOut.map(lineOut).map(compact));
    }
    this.remember(pairing.untaken);
    return { ...output, originOf: (row) => origins[row] };
  }

  /** Before the slots of the batch are void. */
  endBatch(): void {
    const { store, traces } = this.context;
    for (const [slot, period] of this.touched) {
      period.until = store.due.get(slot) - setBackOf(store);
      if (!store.read(slot)) this.periods.delete(this.keyOf(slot));
    }
    this.touched.clear();
    // A job with several stateful steps is run with all its keys, which the heap has no room for.
    if (this.periods.size <= 2 * traces.capacity) return;
    for (const [key, { keptRow }] of this.periods) if (!traces.at(keptRow)) this.periods.delete(key);
    this.ofUnknown = OF_FORGOTTEN;
  }

  private offerFor(signatures: readonly string[], ofBatch: Pairing): Offer | undefined {
    for (const signature of signatures) {
      const found = ofBatch.take([signature]) ?? this.unemitted.take([signature]);
      if (found) return found;
    }
    return undefined;
  }

  /** The index is made anew only once most of it is of rows that are no longer followed. */
  private remember(offers: readonly Offer[]): void {
    const isStale = this.unemitted.size > 2 * this.context.traces.capacity;
    const all = isStale ? [...this.unemitted.untaken, ...offers] : offers;
    if (isStale) this.unemitted = new Pairing();
    for (const offer of all) if (this.context.traces.at(offer.origin)) this.unemitted.offer(offer);
    this.unemitted.beginCall();
  }

  private report({ timer, before, after }: Call, rowsIn: string[], rowsOut: string[]): void {
    const { name, layout } = this.spec;
    this.context.onCall({
      batchId: this.context.traces.batchId,
      operator: name,
      timer,
      rowsIn,
      before: stateText(layout, before),
      after: stateText(layout, after),
      rowsOut,
    });
  }

  private keyOf(slot: Slot): string {
    const { data, at, end } = this.context.store.key(slot);
    return data.toString('latin1', at, end);
  }
}
