// The usual case of `dropUnchanged`, without grouping or sorting: plain numbers, in order of time for their key.
// Any other row goes to `ChangeFilter`, whose comment gives the layout of a record.
import { DAY, NEVER } from '../../base/time.js';
import { type ColumnBatch, columnNamed, type NumberColumn, nanosIn, timesOf } from '../../columns/batch.js';
import { NUMBER } from '../../columns/plain-data.js';
import { flaggedRows } from '../../columns/reshape.js';
import { isSorted } from '../../columns/sort.js';
import { type Cells, type OperatorContext, PREFETCHED_KEYS } from '../../contracts/operator.js';
import { type ChangeRule, maxEventTimeOf } from './change-filter.js';
import { numbersDiffer } from './value-comparator.js';

const KEPT_AT = 8;
const VALUES = 16;
const VALUE_BYTES = 9;
// With more irregular rows than this share, it is faster to group them all.
const MAX_IRREGULAR = 1 / 8;

interface Pass {
  readonly slots: Uint32Array;
  readonly times: Float64Array | undefined;
  readonly values: readonly Float64Array[];
  readonly tolerances: Float64Array;
  readonly heartbeat: number;
  readonly clock: number;
  readonly maxEventTime: number;
  /** Flags the keys whose further rows are left, by the low bits of their slots. Keys that share those share a flag. */
  readonly isKeyLeft: Uint8Array;
  readonly isRowLeft: Uint8Array;
  readonly kept: Uint8Array;
}

/**
 * Flags the changes among the usual rows in `kept`, and updates their keys' records in place. Returns the rows that it
 * has left, which all come after those that it took of the same key. Undefined if it has left all.
 */
export function keepNumberChanges(
  input: ColumnBatch,
  slots: Uint32Array,
  kept: Uint8Array,
  rule: ChangeRule,
  context: OperatorContext,
): Uint32Array | undefined {
  const { store, allocate, times: batchTimes } = context;
  const columns = rule.value.map(({ name }) => columnNamed(input, name));
  const isPlain = rule.value.every(({ words, units }, i) => columns[i].kind === 'f64' && !words && !units);
  const hasNanos = [...columns, rule.time === undefined ? undefined : columnNamed(input, rule.time)].some(nanosIn);
  const recordBytes = VALUES + VALUE_BYTES * columns.length;
  const cells = isPlain && !hasNanos && input.length > 0 ? store.cells(recordBytes) : undefined;
  if (!cells) return undefined;
  const times = timesOf(input, rule.time);
  const flags = 2 ** (32 - Math.clz32(Math.min(2 * slots.length, cells.lengths.length - 1)));
  const isKeyLeft = allocate(kept, flags).fill(0);
  let allowance = Math.floor(MAX_IRREGULAR * input.length);
  for (const { valid } of columns) if (valid) allowance = flagNulls(slots, valid, isKeyLeft, allowance);
  if (times && !isSorted(times)) {
    const newest = allocate(times, flags).fill(-NEVER);
    allowance = flagUnordered(slots, times, newest, isKeyLeft, allowance);
    allocate.free?.(newest);
  }
  if (allowance < 0) return undefined;
  const pass: Pass = {
    slots,
    times,
    values: columns.map((column) => (column as NumberColumn).values),
    tolerances: Float64Array.from(rule.tolerances),
    heartbeat: rule.heartbeat ?? NEVER,
    clock: batchTimes.clock,
    maxEventTime: maxEventTimeOf(rule, batchTimes),
    isKeyLeft,
    isRowLeft: allocate(kept, input.length).fill(0),
    kept,
  };
  for (let from = 0; from < slots.length; from += PREFETCHED_KEYS) {
    const to = Math.min(slots.length, from + PREFETCHED_KEYS);
    store.prefetch(slots.subarray(from, to));
    filterRows(pass, cells, from, to);
  }
  return flaggedRows(pass.isRowLeft);
}

/** Returns what is left of the `allowance` of irregular rows, and stops when that is below 0. */
function flagNulls(slots: Uint32Array, valid: Uint8Array, isKeyLeft: Uint8Array, allowance: number): number {
  let left = allowance;
  for (let row = 0; row < slots.length && left >= 0; row++) {
    if (valid[row] === 1) continue;
    isKeyLeft[slots[row] & (isKeyLeft.length - 1)] = 1;
    left--;
  }
  return left;
}

/** Like `flagNulls`, for the keys that have a row behind an earlier one. */
function flagUnordered(
  slots: Uint32Array,
  times: Float64Array,
  newest: Float64Array,
  isKeyLeft: Uint8Array,
  allowance: number,
): number {
  let left = allowance;
  for (let row = 0; row < slots.length && left >= 0; row++) {
    const key = slots[row] & (isKeyLeft.length - 1);
    if (times[row] >= newest[key]) newest[key] = times[row];
    else {
      isKeyLeft[key] = 1;
      left--;
    }
  }
  return left;
}

function filterRows(pass: Pass, cells: Cells, from: number, to: number): void {
  const { slots, times, values, tolerances, heartbeat, clock, maxEventTime, isKeyLeft, isRowLeft, kept } = pass;
  const { view, width, lengths } = cells;
  const recordBytes = VALUES + VALUE_BYTES * values.length;
  for (let row = from; row < to; row++) {
    const slot = slots[row];
    const cell = slot * width;
    const time = times === undefined ? clock : times[row];
    const isNew = lengths[slot] === 0;
    let isUsual = isKeyLeft[slot & (isKeyLeft.length - 1)] === 0 && time <= maxEventTime;
    let isKept = isNew;
    if (!isNew) {
      // A row that is late, or over a day ahead of its key, has rules of its own.
      const step = times === undefined ? 0 : time - view.getFloat64(cell, true);
      isUsual &&= lengths[slot] === recordBytes && step >= 0 && step <= DAY;
      if (heartbeat < NEVER) {
        const silence = time - view.getFloat64(cell + KEPT_AT, true);
        isKept = silence >= heartbeat || silence < 0;
      }
      for (let i = 0, at = cell + VALUES; i < values.length; i++, at += VALUE_BYTES) {
        isUsual &&= view.getUint8(at) === NUMBER;
        isKept ||= numbersDiffer(values[i][row], view.getFloat64(at + 1, true), tolerances[i]);
      }
    }
    if (!isUsual) {
      isKeyLeft[slot & (isKeyLeft.length - 1)] = 1;
      isRowLeft[row] = 1;
      continue;
    }
    if (isNew) cells.resize(slot, recordBytes);
    cells.noteChange(slot);
    view.setFloat64(cell, times === undefined ? -NEVER : time, true);
    if (!isKept) continue;
    kept[row] = 1;
    view.setFloat64(cell + KEPT_AT, time, true);
    for (let i = 0, at = cell + VALUES; i < values.length; i++, at += VALUE_BYTES) {
      view.setUint8(at, NUMBER);
      view.setFloat64(at + 1, values[i][row], true);
    }
  }
}
