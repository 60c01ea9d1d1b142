/** A binary heap of items by time. A stale item stays in the heap, and the caller skips it when it is popped. */
export class MinHeap<Item = undefined> {
  private readonly times: number[] = [];
  private readonly items: Item[] = [];

  /** Infinity if the heap is empty. */
  get earliest(): number {
    return this.times.length > 0 ? this.times[0] : Number.POSITIVE_INFINITY;
  }

  push(time: number, item: Item): void {
    let index = this.times.length;
    for (let parent = (index - 1) >> 1; index > 0 && this.times[parent] > time; parent = (index - 1) >> 1) {
      this.put(index, this.times[parent], this.items[parent]);
      index = parent;
    }
    this.put(index, time, item);
  }

  /** Removes the earliest item. The heap must not be empty. */
  pop(): Item {
    const { times, items } = this;
    const top = items[0];
    const time = times.pop() as number;
    const item = items.pop() as Item;
    let index = 0;
    for (let child = 1; child < times.length; child = 2 * index + 1) {
      if (child + 1 < times.length && times[child + 1] < times[child]) child++;
      if (times[child] >= time) break;
      this.put(index, times[child], items[child]);
      index = child;
    }
    if (times.length > 0) this.put(index, time, item);
    return top;
  }

  private put(index: number, time: number, item: Item): void {
    this.times[index] = time;
    this.items[index] = item;
  }
}
