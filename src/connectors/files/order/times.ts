import type { NumberColumn } from '../../../columns/batch.js';
import type { DecodedChunk } from '../../../formats/decoding/chunk.js';

/**
 * The records' event times, with Infinity for those that have none. A date whose order of day and month is not known
 * yet could be any time, and is -Infinity.
 */
export function timesIn(decoded: DecodedChunk, column: number): Float64Array {
  const { values, valid } = decoded.columns[column] as NumberColumn;
  if (!valid && decoded.rejects.length === 0 && decoded.dateEvidence.size === 0) return values;
  const times = values.map((time, record) =>
    valid?.[record] === 0 ? Infinity : Number.isNaN(time) ? -Infinity : time,
  );
  for (const { record } of decoded.rejects) times[record] = Infinity;
  return times;
}

export function newestOf({ values, valid }: NumberColumn): number {
  let newest = -Infinity;
  for (let row = 0; row < values.length; row++) if (values[row] > newest && valid?.[row] !== 0) newest = values[row];
  return newest;
}

export function countAtMost(times: Float64Array, limit: number): number {
  let count = 0;
  for (let row = 0; row < times.length; row++) if (times[row] <= limit) count++;
  return count;
}

export function suffixMinima(times: Float64Array): Float64Array {
  const minima = times.slice();
  for (let i = minima.length - 2; i >= 0; i--) if (minima[i + 1] < minima[i]) minima[i] = minima[i + 1];
  return minima;
}
