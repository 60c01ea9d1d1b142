/** Binary search: the index of the first of the sorted `numbers` that is not below `value`. */
export function lowerBound(numbers: ArrayLike<number>, value: number): number {
  let low = 0;
  for (let high = numbers.length; low < high; ) {
    const middle = (low + high) >>> 1;
    if (numbers[middle] < value) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** All that `next` leads to from `start`, in any number of steps. It has `start` itself only if there is a circle. */
export function reachableFrom<T>(start: T, next: (item: T) => readonly T[]): Set<T> {
  const reached = new Set(next(start));
  for (const item of reached) for (const other of next(item)) reached.add(other);
  return reached;
}
