import { ByteWriter, viewOf, withRoom } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import { type Bytes, startOf } from '../../columns/batch.js';
import type { WindowBatch } from './window.js';

/** Span `i` is the rows of one key in the window at `starts[i]`: `order[froms[i]]` to `order[tos[i] - 1]`. */
export interface Spans {
  readonly starts: Float64Array;
  readonly froms: Uint32Array;
  readonly tos: Uint32Array;
  /** The stored key of each span: the window's start, and then the row's key. */
  readonly keys: Bytes;
}

/** The number of the first window that holds this time. Window `n` starts at `n * every`. */
export function firstWindowOf(time: number, size: number, every: number): number {
  return Math.floor((time - size) / every) + 1;
}

/**
 * Finds the spans of the windows that end after `closed`. A key's rows are sorted, so a window's rows are adjacent.
 * There can be thousands of spans for each row, so they are kept in typed arrays.
 */
export function findSpans({ groups, times }: WindowBatch, size: number, every: number, closed: number): Spans {
  const { order, keys } = groups;
  const view = viewOf(keys.data);
  const out = new ByteWriter();
  let starts = new Float64Array(groups.count);
  let froms = new Uint32Array(groups.count);
  let tos = new Uint32Array(groups.count);
  let ends = new Uint32Array(groups.count);
  let count = 0;
  for (let group = 0; group < groups.count; group++) {
    const end = groups.starts[group + 1];
    for (let from = groups.starts[group], to = from, index = -NEVER; ; index++) {
      while (from < end && times[order[from]] < index * every) from++;
      if (from === end) break;
      index = Math.max(index, firstWindowOf(times[order[from]], size, every));
      const start = index * every;
      while (to < end && times[order[to]] < start + size) to++;
      if (start + size <= closed) continue;
      if (count === starts.length) {
        starts = withRoom(starts, count + 1);
        froms = withRoom(froms, count + 1);
        tos = withRoom(tos, count + 1);
        ends = withRoom(ends, count + 1);
      }
      // Adding 0 turns minus zero into zero, which would otherwise be another key.
      out.float64(start + 0);
      out.copy(view, startOf(keys, group), keys.ends[group]);
      starts[count] = start;
      froms[count] = from;
      tos[count] = to;
      ends[count++] = out.length;
    }
  }
  return { starts, froms, tos, keys: { data: out.written(), ends: ends.subarray(0, count) } };
}
