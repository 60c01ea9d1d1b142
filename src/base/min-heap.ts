/** A binary heap of items by time. An item is not taken out when it goes out of date: its owner skips it at the top. */
export class MinHeap<Item = undefined> {
  private readonly times: number[] = [];
  private readonly items: Item[] = [];

  /** Infinity where it is empty. */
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

  /** Takes out the item of the earliest time. There has to be one. */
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
