import { withRoom } from '../base/bytes.js';
import { keepHiddenClass } from '../base/hidden-classes.js';
import { NEVER } from '../base/time.js';
import type { Slot } from '../contracts/operator.js';

/** An indexed binary heap of slots by time. Its arrays grow only if it is used. */
export class TimeHeap {
  private size = 0;
  private times = new Float64Array(1);
  private slots = new Uint32Array(1);
  /** Each slot's index in the heap plus one, or 0 if it is not in the heap. */
  private indexes = new Uint32Array(0);

  get earliest(): number {
    return this.size === 0 ? NEVER : this.times[0];
  }

  get(slot: Slot): number {
    return slot < this.indexes.length && this.indexes[slot] > 0 ? this.times[this.indexes[slot] - 1] : NEVER;
  }

  /** A time of Infinity removes the slot. */
  set(slot: Slot, time: number): void {
    const index = slot < this.indexes.length ? this.indexes[slot] - 1 : -1;
    if (time === NEVER) {
      if (index < 0) return;
      this.indexes[slot] = 0;
      if (index < --this.size) this.sift(index, this.slots[this.size], this.times[this.size]);
    } else if (index >= 0) this.sift(index, slot, time);
    else {
      if (slot >= this.indexes.length) this.indexes = withRoom(this.indexes, slot + 1);
      if (this.size === this.slots.length) {
        this.slots = withRoom(this.slots, this.size + 1);
        this.times = withRoom(this.times, this.size + 1);
      }
      this.sift(this.size++, slot, time);
    }
  }

  /** The slots before `time`, or also at it, unordered. Only these and their children are visited. */
  upTo(time: number, inclusive: boolean): Uint32Array {
    const { times, slots, size } = this;
    let found = new Uint32Array(16);
    let count = 0;
    for (let next = -1; next < count; next++) {
      const last = next < 0 ? 0 : 2 * found[next] + 2;
      if (count + 2 > found.length) found = withRoom(found, count + 2);
      for (let index = Math.max(0, last - 1); index <= last && index < size; index++) {
        if (times[index] < time || (inclusive && times[index] === time)) found[count++] = index;
      }
    }
    for (let i = 0; i < count; i++) found[i] = slots[found[i]];
    return found.subarray(0, count);
  }

  /** Removes the slots of `upTo`. If they are many, the heap is rebuilt, which reads memory in sequence. */
  takeUpTo(time: number, inclusive: boolean): Uint32Array {
    const taken = this.upTo(time, inclusive);
    if (taken.length * 8 < this.size) {
      for (const slot of taken) this.set(slot, NEVER);
      return taken;
    }
    const { times, slots, size } = this;
    for (let i = 0; i < taken.length; i++) this.indexes[taken[i]] = 0;
    this.size = 0;
    for (let index = 0; index < size; index++) {
      if (times[index] > time || (!inclusive && times[index] === time))
        this.sift(this.size++, slots[index], times[index]);
    }
    return taken;
  }

  clear(): void {
    this.indexes.fill(0);
    this.size = 0;
  }

  /** `renumbered` has each slot's new number plus one. */
  renumber(renumbered: Uint32Array): void {
    this.indexes.fill(0);
    for (let index = 0; index < this.size; index++) {
      this.slots[index] = renumbered[this.slots[index]] - 1;
      this.indexes[this.slots[index]] = index + 1;
    }
  }

  /** Puts a slot into the hole at `from`, and sifts it up or down. */
  private sift(from: number, slot: Slot, time: number): void {
    const { times, size } = this;
    let index = from;
    for (; index > 0 && times[(index - 1) >> 1] > time; index = (index - 1) >> 1) this.move((index - 1) >> 1, index);
    for (let child = 2 * index + 1; child < size; child = 2 * index + 1) {
      if (child + 1 < size && times[child + 1] < times[child]) child++;
      if (times[child] >= time) break;
      this.move(child, index);
      index = child;
    }
    times[index] = time;
    this.slots[index] = slot;
    this.indexes[slot] = index + 1;
  }

  private move(from: number, to: number): void {
    this.times[to] = this.times[from];
    this.slots[to] = this.slots[from];
    this.indexes[this.slots[to]] = to + 1;
  }
}

keepHiddenClass(new TimeHeap());
