import { ByteWriter } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import { type Field, timesOf } from '../../columns/batch.js';
import type { Groups } from '../../columns/grouping.js';
import {
  type OperatorContext,
  PREFETCHED_KEYS,
  type Slot,
  type StateStore,
  type Times,
  type Tracer,
} from '../../contracts/operator.js';
import type { Keyed } from '../keyed.js';
import { DEFAULT_MAX_AHEAD } from '../watermark.js';
import { KeyTime } from './key-time.js';
import { ValueComparator } from './value-comparator.js';

export interface ChangeRule extends Keyed {
  readonly value: readonly Field[];
  /** One tolerance for each value column. */
  readonly tolerances: readonly number[];
  readonly heartbeat: number | undefined;
  readonly ignoreNulls: boolean | undefined;
}

/** A row after this time is from a bad clock. */
export function maxEventTimeOf({ watermark }: ChangeRule, { clock }: Times): number {
  return clock + (watermark?.maxAhead ?? DEFAULT_MAX_AHEAD);
}

// Bounds each scan, or a column that never changes would be read to the end for each change of another column.
const SKIP_ROWS = 32;

/**
 * Finds the changes in one batch of `dropUnchanged`. A key's record holds its newest time, the time of its last kept
 * row, the values to compare with, and then its `KeyTime.jump` if it has one.
 */
export class ChangeFilter {
  /** 1 for each row of `groups` that is kept. */
  readonly kept: Uint8Array;
  /** For each row of `groups`, the time that its key had reached if it is late, or else NaN. Absent if none is late. */
  late: Float64Array | undefined;
  hasFutureRows = false;
  readonly comparators: readonly ValueComparator[];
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
    this.comparators = rule.value.map(
      ({ name }, i) => new ValueComparator(rows, name, rule.tolerances[i], rule.ignoreNulls),
    );
    this.times = timesOf(rows, rule.time);
    this.store = store;
    this.clock = times.clock;
    this.maxEventTime = maxEventTimeOf(rule, times);
    this.heartbeat = rule.heartbeat ?? NEVER;
  }

  processKeys(slots: Uint32Array): void {
    for (let first = 0; first < slots.length; first += PREFETCHED_KEYS) {
      const end = Math.min(slots.length, first + PREFETCHED_KEYS);
      this.store.prefetch(slots.subarray(first, end));
      for (let group = first; group < end; group++) this.processKey(group, slots[group]);
    }
  }

  trace(slots: Uint32Array, tracer: Tracer): void {
    const { rows, order, starts } = this.groups;
    slots.forEach((slot, group) => {
      for (const row of order.subarray(starts[group], starts[group + 1]))
        if (Number.isNaN(this.late?.[row] ?? Number.NaN))
          tracer.compared(slot, rows.originOf?.(row), this.kept[row] ? 'first' : 'repeat');
    });
  }

  private processKey(group: number, slot: Slot): void {
    const { starts } = this.groups;
    const end = starts[group + 1];
    this.open(slot);
    const from = this.skipLate(starts[group], end);
    if (from === end) return;
    this.keepChanges(from, end);
    this.advanceTime(from, end);
    this.save(slot);
  }

  private open(slot: Slot): void {
    const { keyTime, maxEventTime } = this;
    const stored = this.store.read(slot);
    const newest = stored ? stored.float64() : -NEVER;
    // With no row kept yet, the heartbeat is overdue.
    this.keptAt = stored ? stored.float64() : -NEVER;
    for (const comparator of this.comparators) comparator.restore(stored);
    const jump = stored && stored.at < stored.end ? stored.float64() : NEVER;
    // A stored time can be in the future too, if the clock was ahead when it was stored or nothing checked it.
    keyTime.newest = newest <= maxEventTime ? newest : this.keptAt <= maxEventTime ? this.keptAt : -NEVER;
    keyTime.jump = jump <= maxEventTime ? jump : NEVER;
  }

  /** A key's rows are sorted, so its late rows come first. Returns the index in `order` after them. */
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
    const { comparators, times, heartbeat, maxEventTime } = this;
    const { order } = this.groups;
    const hasHeartbeat = heartbeat < NEVER;
    let { keptAt, clock: time } = this;
    for (let i = from; i < end; i++) {
      // Most rows are repeats, and a tighter loop skips them where none can be a heartbeat.
      if (!hasHeartbeat && i > from) i = this.skipEqual(order, i, end - 1);
      const row = order[i];
      if (times !== undefined) time = times[row];
      // A kept row from a bad clock must not put off the heartbeats of the present.
      let keep = time - keptAt >= heartbeat || (hasHeartbeat && time < keptAt && time <= maxEventTime);
      for (let column = 0; !keep && column < comparators.length; column++) keep = comparators[column].differs(row);
      if (!keep) continue;
      this.kept[row] = 1;
      keptAt = time;
      for (let column = 0; column < comparators.length; column++) comparators[column].setBaseline(row);
    }
    this.keptAt = keptAt;
  }

  private skipEqual(order: Uint32Array, from: number, limit: number): number {
    let next = limit;
    for (let column = 0; column < this.comparators.length; column++)
      next = this.comparators[column].skipEqual(order, from, Math.min(next, from + SKIP_ROWS));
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
    for (const comparator of this.comparators) comparator.save(record);
    if (keyTime.jump < NEVER) record.float64(keyTime.jump);
    this.store.write(slot, record);
  }
}
