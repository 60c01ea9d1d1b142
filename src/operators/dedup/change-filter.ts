import { ByteWriter } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import { type Field, timesOf } from '../../columns/batch.js';
import type { Groups } from '../../columns/grouping.js';
import type { OperatorContext, Slot, StateStore, Tracer } from '../../contracts/operator.js';
import type { Keyed } from '../keyed.js';
import { DEFAULT_MAX_AHEAD } from '../watermark.js';
import { KeyTime } from './key-time.js';
import { Comparand } from './value-comparator.js';

export interface ChangeRule extends Keyed {
  readonly value: readonly Field[];
  /** One for each value column. */
  readonly tolerances: readonly number[];
  readonly heartbeat: number | undefined;
  readonly ignoreNulls: boolean | undefined;
}

// A column that never changes must not be read to the end for each change of another.
const SKIP_ROWS = 32;

/**
 * Finds the changes in one batch of `dropUnchanged`. A key's record is its newest time, the time of its last kept row,
 * the values to compare with, and then its leap if it has one.
 */
export class Sieve {
  /** By row of the groups: 1 for a kept one. */
  readonly kept: Uint8Array;
  /** By row of the groups: for a late one the time that its key had reached, and else NaN. Absent where none is late. */
  late: Float64Array | undefined;
  hasFutureRows = false;
  readonly values: readonly Comparand[];
  private readonly times: Float64Array | undefined;
  private readonly store: StateStore;
  private readonly clock: number;
  private readonly maxEventTime: number;
  private readonly heartbeat: number;
  private readonly record = new ByteWriter();
  private readonly keyTime = new KeyTime();
  private keptAt = -NEVER;

  constructor(
    private readonly groups: Groups,
    rule: ChangeRule,
    { store, times }: OperatorContext,
  ) {
    const { rows } = groups;
    this.kept = new Uint8Array(rows.length);
    this.values = rule.value.map(({ name }, i) => new Comparand(rows, name, rule.tolerances[i], rule.ignoreNulls));
    this.times = timesOf(rows, rule.time);
    this.store = store;
    this.clock = times.clock;
    this.maxEventTime = times.clock + (rule.watermark?.maxAhead ?? DEFAULT_MAX_AHEAD);
    this.heartbeat = rule.heartbeat ?? NEVER;
  }

  sift(group: number, slot: Slot): void {
    const { starts } = this.groups;
    const end = starts[group + 1];
    this.open(slot);
    const from = this.skipLate(starts[group], end);
    if (from === end) return;
    this.keepChanges(from, end);
    this.advanceTime(from, end);
    this.save(slot);
  }

  trace(slots: Uint32Array, tracer: Tracer): void {
    const { rows, order, starts } = this.groups;
    slots.forEach((slot, group) => {
      for (const row of order.subarray(starts[group], starts[group + 1]))
        if (Number.isNaN(this.late?.[row] ?? Number.NaN))
          tracer.compared(slot, rows.originOf?.(row), this.kept[row] ? 'first' : 'repeat');
    });
  }

  private open(slot: Slot): void {
    const { keyTime, maxEventTime } = this;
    const stored = this.store.read(slot);
    const newest = stored ? stored.float64() : -NEVER;
    // With no row kept yet, the heartbeat is overdue.
    this.keptAt = stored ? stored.float64() : -NEVER;
    for (const value of this.values) value.restore(stored);
    const leap = stored && stored.at < stored.end ? stored.float64() : NEVER;
    // A stored time can be in the future too: the clock was ahead when it was stored, or nothing vetted it.
    keyTime.newest = newest <= maxEventTime ? newest : this.keptAt <= maxEventTime ? this.keptAt : -NEVER;
    keyTime.leap = leap <= maxEventTime ? leap : NEVER;
  }

  /** A key's rows are sorted, so its late ones come first. Gives the place after them. */
  private skipLate(start: number, end: number): number {
    const { times, keyTime } = this;
    const { order } = this.groups;
    let at = start;
    for (; times !== undefined && at < end && keyTime.isLate(times[order[at]]); at++) {
      this.late ??= new Float64Array(times.length).fill(Number.NaN);
      this.late[order[at]] = keyTime.reachedBefore(times[order[at]]);
    }
    return at;
  }

  private keepChanges(from: number, end: number): void {
    const { values, times, heartbeat, maxEventTime } = this;
    const { order } = this.groups;
    const beats = heartbeat < NEVER;
    let { keptAt, clock: time } = this;
    for (let i = from; i < end; i++) {
      // Most rows are repeats, and a loop of its own skips them where none can be a heartbeat.
      if (!beats && i > from) i = this.skipEqual(order, i, end - 1);
      const row = order[i];
      if (times !== undefined) time = times[row];
      // A kept row from a bad clock must not put off the heartbeats of the present.
      let keep = time - keptAt >= heartbeat || (beats && time < keptAt && time <= maxEventTime);
      for (let column = 0; !keep && column < values.length; column++) keep = values[column].differs(row);
      if (!keep) continue;
      this.kept[row] = 1;
      keptAt = time;
      for (let column = 0; column < values.length; column++) values[column].take(row);
    }
    this.keptAt = keptAt;
  }

  private skipEqual(order: Uint32Array, from: number, limit: number): number {
    let next = limit;
    for (let column = 0; column < this.values.length; column++)
      next = this.values[column].skipEqual(order, from, Math.min(next, from + SKIP_ROWS));
    return next;
  }

  private advanceTime(from: number, end: number): void {
    const { times } = this;
    const { order } = this.groups;
    if (times === undefined) return;
    let to = end;
    while (to > from && times[order[to - 1]] > this.maxEventTime) to--;
    if (to < end) this.hasFutureRows = true;
    this.keyTime.advanceOver(times, order, from, to);
  }

  private save(slot: Slot): void {
    const { record, keyTime } = this;
    record.length = 0;
    record.float64(keyTime.newest);
    record.float64(this.keptAt);
    for (const value of this.values) value.save(record);
    if (keyTime.leap < NEVER) record.float64(keyTime.leap);
    this.store.write(slot, record);
  }
}
