import { keepHiddenClass } from '../base/hidden-classes.js';
import { NEVER } from '../base/time.js';
import type { Slot } from '../contracts/operator.js';

const FAN_BITS = 5;
const FAN = 1 << FAN_BITS;
/** Marks a node whose earliest time has to be found again. Its ancestors are then marked too. */
const STALE = Number.NaN;

/**
 * A column of times by slot, under a tree in which each node has the earliest time of its children. Keys that arrive
 * together lie side by side and are due together, so most changes stop at the first node. A heap would move each one.
 */
export class TimeIndex {
  /** It is empty until a time is set. */
  private times = new Float64Array(0);
  /** `times`, and then each level of the tree up to its root. */
  private levels = [this.times];

  /** `levels[1]`. */
  private pages = this.times;

  get earliest(): number {
    if (this.times.length === 0) return NEVER;
    const top = this.levels.length - 1;
    if (Number.isNaN(this.levels[top][0])) this.refresh(top, 0);
    return this.levels[top][0];
  }

  get(slot: Slot): number {
    return slot < this.times.length ? this.times[slot] : NEVER;
  }

  hasAny(slots: Uint32Array): boolean {
    for (let i = 0; i < slots.length && this.times.length > 0; i++) if (this.get(slots[i]) < NEVER) return true;
    return false;
  }

  /** A time of Infinity removes the slot. */
  set(slot: Slot, time: number): void {
    const before = this.get(slot);
    if (time === before) return;
    if (slot >= this.times.length) this.grow(slot + 1);
    this.times[slot] = time;
    const earliest = this.pages[slot >>> FAN_BITS];
    if (time < earliest || before === earliest) this.markStale(slot);
  }

  /** The slots before `time`, or also at it, in order of slot. */
  upTo(time: number, inclusive: boolean): Uint32Array {
    const { earliest, levels } = this;
    let nodes: Uint32Array = new Uint32Array(earliest < NEVER && earliest <= time ? 1 : 0);
    // A slot without a time is never due, not even at Infinity.
    const limit = inclusive ? Math.min(time, Number.MAX_VALUE) : time;
    for (let level = levels.length - 2; level >= 0; level--)
      nodes = dueChildren(levels[level], nodes, limit, inclusive);
    return nodes;
  }

  /** Keeps only the sorted `slots`, and renumbers them from 0. */
  retain(slots: Uint32Array): void {
    const { times, levels } = this;
    let count = 0;
    for (; count < slots.length && slots[count] < times.length; count++) times[count] = times[slots[count]];
    times.fill(NEVER, count);
    for (const nodes of levels.slice(1)) {
      count = Math.ceil(count / FAN);
      nodes.fill(STALE, 0, count).fill(NEVER, count);
    }
  }

  private markStale(slot: Slot): void {
    const { levels } = this;
    for (let level = 1, node = slot >>> FAN_BITS; level < levels.length; level++, node >>>= FAN_BITS) {
      if (Number.isNaN(levels[level][node])) return;
      levels[level][node] = STALE;
    }
  }

  private refresh(level: number, node: number): void {
    const children = this.levels[level - 1];
    const end = Math.min(children.length, (node + 1) * FAN);
    for (let child = node * FAN; level > 1 && child < end; child++)
      if (Number.isNaN(children[child])) this.refresh(level - 1, child);
    let earliest = NEVER;
    for (let child = node * FAN; child < end; child++) if (children[child] < earliest) earliest = children[child];
    this.levels[level][node] = earliest;
  }

  private grow(slots: number): void {
    const times = new Float64Array(Math.max(FAN, slots, 2 * this.times.length)).fill(NEVER);
    times.set(this.times);
    this.times = times;
    this.levels = [times];
    for (let { length } = times; length > 1; this.levels.push(new Float64Array(length).fill(STALE)))
      length = Math.ceil(length / FAN);
    this.pages = this.levels[1];
  }
}

function dueChildren(times: Float64Array, parents: Uint32Array, limit: number, inclusive: boolean): Uint32Array {
  const due = new Uint32Array(parents.length * FAN);
  let count = 0;
  for (let i = 0; i < parents.length; i++) {
    const end = Math.min(times.length, (parents[i] + 1) * FAN);
    for (let child = parents[i] * FAN; child < end; child++)
      if (times[child] < limit || (inclusive && times[child] === limit)) due[count++] = child;
  }
  return due.subarray(0, count);
}

keepHiddenClass(new TimeIndex());
