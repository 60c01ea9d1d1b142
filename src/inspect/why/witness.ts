import type { ColumnBatch, Place } from '../../columns/batch.js';
import type { Call, Slot, StateSpec, StateStore, Witness } from '../../contracts/operator.js';
import { jsonLine } from '../../formats/json/write.js';
import { setBackOf } from '../../operators/clocks.js';
import { FOR_EVER } from '../../operators/dedup-kernel.js';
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
  standing: Place | undefined;
  until = 0;

  constructor(public repeat: Verdict) {}

  readonly judge = ({ id }: Trace): Verdict => {
    if (idOf(this.standing) !== id) return this.repeat;
    return ['held', this.until < FOR_EVER ? `until ${timeText(this.until)}` : 'until the input is drained'];
  };
}

interface Scene {
  readonly traces: Traces;
  readonly store: StateStore;
  readonly time: string | undefined;
  readonly wanted: KeyTest | undefined;
  readonly onCall: (call: TracedCall) => void;
}

/** Turns what one stateful operator decides into the verdicts of the rows that are followed. */
export class OperatorWitness implements Witness {
  private readonly periods = new Map<string, Period>();
  private readonly touched = new Map<Slot, Period>();
  private readonly calls: (readonly [Call, isWanted: boolean])[] = [];
  /** Rows that a function has not emitted, and that it may be keeping in its state. */
  private unemitted = new Pairing();
  private ofUnknown = OF_UNREAD;

  constructor(
    private readonly spec: StateSpec,
    private readonly scene: Scene,
  ) {}

  compared(slot: Slot, place: Place | undefined, verdict: Parameters<Witness['compared']>[2]): void {
    const { traces } = this.scene;
    const key = this.keyOf(slot);
    const known = verdict === 'repeat' || verdict === 'successor' ? this.periods.get(key) : undefined;
    const period = known ?? new Period(this.ofUnknown);
    if (verdict !== 'repeat') {
      period.standing = place;
      period.repeat = ['repeat', `of ${traces.describe(place)}`];
    }
    if (verdict !== 'apart') this.periods.set(key, period);
    if (verdict !== 'apart') this.touched.set(slot, period);
    decide(traces.at(place), period.judge);
  }

  standing(slot: Slot): Place | undefined {
    return this.periods.get(this.keyOf(slot))?.standing;
  }

  called(slot: Slot, call: Call): void {
    const { data, at, end } = this.scene.store.key(slot);
    this.calls.push([call, this.scene.wanted?.(data, at, end) ?? false]);
  }

  emitted(output: ColumnBatch): ColumnBatch {
    const { traces, time } = this.scene;
    const places: (Place | undefined)[] = [];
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
      const placesIn = Array.from(call.order, (row) => input.placeOf?.(row));
      pairing.beginCall();
      if (signIn)
        for (const [i, place] of placesIn.entries()) pairing.offer({ place, signatures: signIn(call.order[i]) });
      const rowsOut = Array.from({ length: call.emitted }, (_, i) => places.length + i);
      const origins = rowsOut.map((row) => signOut && this.originOf(signOut(row), pairing));
      for (const origin of origins) places.push(origin?.place);
      const unlike = isOtherKind ? COUNTED : UNMATCHED;
      const verdict = !signIn ? COUNTED : origins.includes(undefined) ? unlike : UNEMITTED;
      for (const place of placesIn) decide(traces.at(place), verdict);
      if (isWanted || placesIn.some((place) => traces.at(place)))
        this.report(call, Array.from(call.order, lineIn).map(compact), rowsOut.map(lineOut).map(compact));
    }
    this.remember(pairing.untaken);
    return { ...output, placeOf: (row) => places[row] };
  }

  /** Before the slots of the batch are void. */
  endBatch(): void {
    const { store, traces } = this.scene;
    for (const [slot, period] of this.touched) {
      period.until = store.due.get(slot) - setBackOf(store);
      if (!store.read(slot)) this.periods.delete(this.keyOf(slot));
    }
    this.touched.clear();
    // A job with several stateful steps is run with all its keys, which the heap has no room for.
    if (this.periods.size <= 2 * traces.capacity) return;
    for (const [key, { standing }] of this.periods) if (!traces.at(standing)) this.periods.delete(key);
    this.ofUnknown = OF_FORGOTTEN;
  }

  private originOf(signatures: readonly string[], ofBatch: Pairing): Offer | undefined {
    for (const signature of signatures) {
      const found = ofBatch.take([signature]) ?? this.unemitted.take([signature]);
      if (found) return found;
    }
    return undefined;
  }

  /** The index is made anew only once most of it is of rows that are no longer followed. */
  private remember(offers: readonly Offer[]): void {
    const isStale = this.unemitted.size > 2 * this.scene.traces.capacity;
    const all = isStale ? [...this.unemitted.untaken, ...offers] : offers;
    if (isStale) this.unemitted = new Pairing();
    for (const offer of all) if (this.scene.traces.at(offer.place)) this.unemitted.offer(offer);
    this.unemitted.beginCall();
  }

  private report({ timer, before, after }: Call, rowsIn: string[], rowsOut: string[]): void {
    const { name, layout } = this.spec;
    this.scene.onCall({
      batchId: this.scene.traces.batchId,
      operator: name,
      timer,
      rowsIn,
      before: stateText(layout, before),
      after: stateText(layout, after),
      rowsOut,
    });
  }

  private keyOf(slot: Slot): string {
    const { data, at, end } = this.scene.store.key(slot);
    return data.toString('latin1', at, end);
  }
}
