import { bufferOf } from '../base/bytes.js';
import { microsPart, timestampOf } from '../base/time.js';
import { type ColumnBatch, startOf, timesOf } from '../columns/batch.js';
import { KeyTable } from '../columns/key-table.js';
import { identifyRows } from '../columns/keys.js';

// Rows can be a little out of order. A longer step against the flow of a key is the clock being put back.
const LONGEST_JITTER = 10 * 60_000;

/** Where one key stands in a repeated hour. Times are those of the hour's first run. */
export type Passage = {
  readonly last: number;
  /** 1 where rows run forward in time, -1 where the newest comes first. */
  readonly direction: number;
  /** Whether the key has gone on into the other run of the hour. */
  readonly turned: boolean;
  /** Whether its rows are so far apart that the same time twice means one in each run. */
  readonly sparse: boolean;
};

export type Passages = Readonly<Record<string, Passage>>;

/**
 * When clocks go back, an hour of local times happens twice, and only the order of a key's rows tells which run a
 * row is in. Moves rows of the second run, in place, by what `repeats` gives for each row, and returns where each
 * key stands after them.
 */
export function settleRepeatedHour(
  batch: ColumnBatch,
  column: string,
  key: readonly string[],
  repeats: ReadonlyMap<number, number>,
  before: Passages,
): Passages {
  const times = timesOf(batch, column) as Float64Array;
  const table = new KeyTable();
  const ids = identifyRows(batch, key, table);
  const keys = table.toBytes();
  const previous = new Float64Array(table.size).fill(Number.NaN);
  const passages = { ...before };
  let newest = 0;
  for (let row = 0; row < batch.length; row++) {
    const [id, time, shift] = [ids[row], times[row], repeats.get(row)];
    if (shift !== undefined) {
      const name = `${column}:${bufferOf(keys.data).toString('base64', startOf(keys, id), keys.ends[id])}`;
      const passage = advance(passages[name], time, shift, previous[id]);
      passages[name] = passage;
      if (passage.turned === passage.direction > 0)
        times[row] = timestampOf(Math.floor(time) + shift, microsPart(time));
      newest = time;
    }
    previous[id] = times[row];
  }
  return Object.fromEntries(
    Object.entries(passages).filter(([, { last }]) => Math.abs(last - newest) < 100 * LONGEST_JITTER),
  );
}

function advance(passage: Passage | undefined, time: number, shift: number, previous: number): Passage {
  if (passage === undefined || Math.abs(time - passage.last) >= shift) {
    const direction = previous > time + shift ? -1 : 1;
    const gap = direction > 0 ? time - previous : previous - time - shift;
    return { last: time, direction, turned: false, sparse: Number.isNaN(gap) ? time % shift === 0 : gap >= shift };
  }
  const step = (time - passage.last) * passage.direction;
  const turned = passage.turned || step <= -LONGEST_JITTER || (step === 0 && passage.sparse);
  return { ...passage, last: time, turned, sparse: false };
}
