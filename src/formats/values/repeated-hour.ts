import { bufferOf } from '../../base/bytes.js';
import { DAY, microsPart, timestampOf } from '../../base/time.js';
import { type ColumnBatch, startOf, timesOf } from '../../columns/batch.js';
import { KeyTable } from '../../columns/key-table.js';
import { identifyRows } from '../../columns/keys.js';

// Rows can be a little out of order. A longer step against a key's direction means that the clock was put back.
const MAX_JITTER = 10 * 60_000;

/** Where one key stands in or near a repeated hour. It is stored. `last` is a time as of the hour's first run. */
type KeyProgress = {
  readonly last: number;
  /** 1 where rows run forward in time, -1 where the newest comes first, and 0 outside the hour. */
  readonly direction: number;
  /** Whether the key has gone on into the other run of the hour. */
  readonly turned?: boolean;
  /** Whether the key's rows are so far apart that the same time twice means one row in each run. */
  readonly sparse?: boolean;
};

export type DstState = Readonly<Record<string, KeyProgress>>;

/**
 * When clocks go back, an hour of local times happens twice, and only the order of a key's rows tells which run of the
 * hour a row is in. This class follows each key through that hour.
 */
export class RepeatedHour {
  private readonly progressByKey: Map<string, KeyProgress>;
  /** The time of the last row that was near a repeated hour. */
  private latest: number | undefined;

  constructor(stored: DstState = {}) {
    this.progressByKey = new Map(Object.entries(stored));
  }

  /** The state to store. Keys that are a day or more from the last row are forgotten. */
  snapshot(): DstState {
    const { progressByKey, latest } = this;
    for (const [name, { last }] of progressByKey)
      if (Math.abs(last - (latest ?? last)) >= DAY) progressByKey.delete(name);
    return Object.fromEntries(progressByKey);
  }

  /**
   * Adds `shifts` to the times of the rows that lie in the second run, in place. Returns the earlier state of the rows'
   * keys, which is all that a replay needs to resolve the same rows again.
   */
  resolve(batch: ColumnBatch, column: string, key: readonly string[], shifts: ReadonlyMap<number, number>): DstState {
    const times = timesOf(batch, column) as Float64Array;
    const table = new KeyTable();
    const ids = identifyRows(batch, key, table);
    const keys = table.toBytes();
    const before = new Map<string, KeyProgress | undefined>();
    for (const [row, shift] of shifts) {
      const name = `${column}:${bufferOf(keys.data).toString('base64', startOf(keys, ids[row]), keys.ends[ids[row]])}`;
      const time = times[row];
      const previous = this.progressByKey.get(name);
      const progress = advance(previous, time, shift);
      if (!before.has(name)) before.set(name, previous);
      this.progressByKey.set(name, progress);
      this.latest = time;
      if (shift > 0 && progress.turned === progress.direction > 0)
        times[row] = timestampOf(Math.floor(time) + shift, microsPart(time));
    }
    return Object.fromEntries([...before].flatMap(([name, progress]) => (progress ? [[name, progress]] : [])));
  }
}

function advance(previous: KeyProgress | undefined, time: number, shift: number): KeyProgress {
  if (shift === 0) return { last: time, direction: 0 };
  const progress = previous && Math.abs(time - previous.last) < DAY ? previous : undefined;
  if (!progress) return { last: time, direction: 1, turned: false, sparse: time % shift === 0 };
  if (progress.direction === 0) {
    const direction = progress.last > time ? -1 : 1;
    const distance = direction > 0 ? time - progress.last : progress.last - time - shift;
    return { last: time, direction, turned: false, sparse: distance >= shift };
  }
  const step = (time - progress.last) * progress.direction;
  const turned = progress.turned || step <= -MAX_JITTER || (step === 0 && progress.sparse === true);
  return { ...progress, last: time, turned, sparse: false };
}
