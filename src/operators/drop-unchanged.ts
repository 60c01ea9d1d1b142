import { ByteWriter } from '../base/bytes.js';
import { isoText, NEVER } from '../base/time.js';
import { type ColumnBatch, type Field, timesOf } from '../columns/batch.js';
import { type Groups, groupBySlot } from '../columns/grouping.js';
import { flaggedRows, gather, takeRows } from '../columns/reshape.js';
import { TimeSorter } from '../columns/sort.js';
import type { Operator, OperatorContext, Slot, StateStore, Witness } from '../contracts/operator.js';
import { DEFAULT_MAX_AHEAD, Disorder, lateRejecter } from './clocks.js';
import { Comparand } from './comparand.js';
import { describeColumns, type Keyed, stateSpec, storedFields } from './keyed.js';
import { holdForOrder } from './ordering.js';

interface DropUnchanged extends Keyed {
  readonly value: readonly Field[];
  /** One for each value column. */
  readonly tolerances: readonly number[];
  readonly heartbeat: number | undefined;
}

/** Keeps a row whose values differ from those of its key's last kept row. Kept rows come out in order of time. */
export function dropUnchanged(options: DropUnchanged): Operator[] {
  const state = stateSpec(
    'dropUnchanged',
    options,
    { records: 'last values', value: storedFields(options.value) },
    { value: describeColumns(options.value) },
  );
  const key = options.key.map((field) => field.name);
  const wanted = options.value.flatMap(({ name, words }) => [name, words]);
  const operator: Operator = {
    state,
    async run(input, context) {
      const { store, allocate } = context;
      const groups = await groupBySlot(input, { key, time: options.time, wanted, allocate }, (keys) =>
        store.load(keys),
      );
      const sieve = new Sieve(groups.rows, options, store, context.times.clock);
      for (let group = 0; group < groups.count; group++) sieve.sift(groups, group, groups.slots[group]);
      if (context.witness) sieve.testify(groups, groups.slots, context.witness);
      sieve.disorder.report(groups.rows, context);
      if (sieve.late.size > 0) rejectLate(input, options.time, groups.targets, sieve.late, context);
      const kept = flaggedRows(gather(sieve.kept, groups.targets, allocate), allocate);
      const times = timesOf(input, options.time);
      if (times) new TimeSorter(times).sort(kept, 0, kept.length);
      return takeRows(input, kept);
    },
  };
  // A file that is grouped by key is far behind the watermark, and loses nothing by that.
  return options.watermark ? [holdForOrder(state, options.time as string, false), operator] : [operator];
}

function rejectLate(
  input: ColumnBatch,
  time: string | undefined,
  targets: Uint32Array,
  late: ReadonlyMap<number, number>,
  context: OperatorContext,
): void {
  const reject = lateRejecter(input, context);
  const times = timesOf(input, time) as Float64Array;
  targets.forEach((target, row) => {
    const newest = late.get(target);
    if (newest !== undefined) reject(row, times[row], `its key had reached ${isoText(newest)}`);
  });
}

// A column that never changes must not be read to the end for each change of another.
const SKIP_ROWS = 32;

/** A key's record is the time of its newest row, the time of its last kept row, and that row's values. */
class Sieve {
  readonly kept: Uint8Array;
  readonly disorder = new Disorder();
  /** From each late row to its key's newest time. */
  readonly late = new Map<number, number>();
  private readonly times: Float64Array | undefined;
  private readonly refusesLate: boolean;
  private readonly store: StateStore;
  private readonly clock: number;
  private readonly heartbeat: number;
  private readonly values: readonly Comparand[];
  private readonly record = new ByteWriter();

  constructor(input: ColumnBatch, options: DropUnchanged, store: StateStore, clock: number) {
    this.kept = new Uint8Array(input.length);
    this.times = timesOf(input, options.time);
    this.refusesLate = options.watermark !== undefined;
    this.store = store;
    this.clock = clock;
    this.heartbeat = options.heartbeat ?? Number.POSITIVE_INFINITY;
    this.values = options.value.map((field, i) => new Comparand(input, field.name, options.tolerances[i]));
  }

  sift({ order, starts }: Groups, group: number, slot: Slot): void {
    const { values, times, record, heartbeat, clock } = this;
    const stored = this.store.read(slot);
    // With no row kept yet, the heartbeat is overdue.
    const newest = stored ? stored.float64() : Number.NEGATIVE_INFINITY;
    let keptAt = stored ? stored.float64() : Number.NEGATIVE_INFINITY;
    if (stored) for (const value of values) value.restore(stored);
    const believable = heartbeat < NEVER ? clock + DEFAULT_MAX_AHEAD : NEVER;
    let time = clock;
    const end = starts[group + 1];
    // Most rows are repeats, and a loop of its own skips those that can be neither late nor a heartbeat.
    const skips = heartbeat === NEVER;
    for (let i = starts[group]; i < end; i++) {
      if (skips && i > starts[group] && time >= newest) i = this.skipEqual(order, i, end - 1);
      const row = order[i];
      if (times !== undefined) time = times[row];
      if (time < newest && this.refusesLate) {
        this.late.set(row, newest);
        continue;
      }
      if (time < newest) this.disorder.note(row);
      // A kept row from the future must not put off the heartbeats of the present.
      let keep = time - keptAt >= heartbeat || (keptAt > believable && time <= believable);
      for (let column = 0; !keep && column < values.length; column++) keep = values[column].differs(row);
      if (!keep) continue;
      this.kept[row] = 1;
      keptAt = time;
      for (let column = 0; column < values.length; column++) values[column].take(row);
    }
    record.length = 0;
    record.float64(Math.max(newest, time));
    record.float64(keptAt);
    for (const value of values) value.save(record);
    this.store.write(slot, record);
  }

  testify({ rows, order, starts }: Groups, slots: Uint32Array, witness: Witness): void {
    slots.forEach((slot, group) => {
      for (const row of order.subarray(starts[group], starts[group + 1]))
        if (!this.late.has(row)) witness.compared(slot, rows.placeOf?.(row), this.kept[row] ? 'first' : 'repeat');
    });
  }

  private skipEqual(order: Uint32Array, from: number, limit: number): number {
    let next = limit;
    for (let column = 0; column < this.values.length; column++)
      next = this.values[column].skipEqual(order, from, Math.min(next, from + SKIP_ROWS));
    return next;
  }
}
