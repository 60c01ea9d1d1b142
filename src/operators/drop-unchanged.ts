import { type ByteReader, ByteWriter } from '../base/bytes.js';
import { isoText } from '../base/time.js';
import { type ColumnBatch, type Field, timesOf } from '../columns/batch.js';
import { type Groups, groupRows } from '../columns/grouping.js';
import { readCell, readKey } from '../columns/keys.js';
import { flaggedRows, gather, takeRows } from '../columns/reshape.js';
import { TimeSorter } from '../columns/sort.js';
import type { Operator, OperatorContext, Slot, StateStore } from '../contracts/operator.js';
import { DEFAULT_MAX_AHEAD, Disorder, lateRejecter, NEVER } from './clocks.js';
import { Comparand } from './comparand.js';
import { describeColumns, type Keyed, stateSpec } from './keyed.js';
import { holdForOrder } from './ordering.js';

export interface DropUnchanged extends Keyed {
  readonly value: readonly Field[];
  /** One for each value column. */
  readonly tolerances: readonly number[];
  readonly heartbeat: number | undefined;
}

/** Keeps a row whose values differ from those of its key's last kept row. Kept rows come out in order of time. */
export function dropUnchanged(options: DropUnchanged): Operator[] {
  const state = stateSpec('dropUnchanged', options, { value: describeColumns(options.value) });
  const key = options.key.map((field) => field.name);
  const wanted = options.value.flatMap(({ name, words }) => [name, words]);
  const operator: Operator = {
    state,
    describe(store, slot) {
      const record = store.read(slot) as ByteReader;
      record.skip(16);
      const value = Object.fromEntries(options.value.map(({ name, type }) => [name, readCell(record, type)]));
      return { key: readKey(store.key(slot), options.key), value };
    },
    async run(input, context) {
      const groups = groupRows(input, { key, time: options.time, wanted, allocate: context.allocate });
      const slots = await context.store.load(groups.keys);
      const sieve = new Sieve(groups.rows, options, context.store, context.times.clock);
      for (let group = 0; group < groups.count; group++) sieve.sift(groups, group, slots[group]);
      sieve.disorder.report(groups.rows, context);
      if (sieve.late.size > 0) rejectLate(input, options.time, groups.targets, sieve.late, context);
      const kept = flaggedRows(gather(sieve.kept, groups.targets));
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
    for (let i = starts[group]; i < starts[group + 1]; i++) {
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
}
