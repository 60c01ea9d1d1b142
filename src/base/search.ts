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
