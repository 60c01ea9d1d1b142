import { ByteWriter } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import { readValue, writeValue } from '../../columns/plain-data.js';
import type { Operator, Slot, StateStore } from '../../contracts/operator.js';
import { closesAtWatermark, dropLate, sparkTime } from '../late-rows.js';
import type { Totals } from './aggregates.js';
import { type Aggregation, WindowBatch, windowSpec } from './window.js';

type Session = [start: number, end: number, totals: Totals];

function sessionsOf(store: StateStore, slot: Slot): Session[] {
  const record = store.read(slot);
  return record ? (readValue(record) as Session[]) : [];
}

/** A key's record is its open sessions in order of time. The operator's metadata counts the sessions of all keys. */
export function sessionWindows(options: Aggregation, gap: number): Operator<number> {
  const record = new ByteWriter();
  const countOf = (store: StateStore<number>): number => store.operatorMetadata ?? 0;

  function save(store: StateStore<number>, slot: Slot, sessions: readonly Session[], before: number): void {
    store.operatorMetadata = countOf(store) + sessions.length - before;
    if (sessions.length === 0) return store.remove(slot);
    record.length = 0;
    writeValue(record, sessions);
    store.write(slot, record);
    store.holds.set(slot, sessions[0][0]);
    store.due.set(slot, sessions[0][1]);
  }

  /** Merges a key's stored sessions and its new rows, joining those that overlap or touch. */
  function mergeRows(stored: readonly Session[], { groups, times, aggregator }: WindowBatch, group: number): Session[] {
    const { order, starts } = groups;
    const merged: Session[] = [];
    for (let i = starts[group], next = 0; i < starts[group + 1] || next < stored.length; ) {
      const time = i < starts[group + 1] ? times[order[i]] : NEVER;
      const isStored = next < stored.length && stored[next][0] <= time;
      const [start, end] = isStored ? stored[next] : [time, time + gap];
      if (start > (merged.at(-1)?.[1] ?? -NEVER)) merged.push([start, end, aggregator.empty()]);
      const open = merged[merged.length - 1];
      open[1] = Math.max(open[1], end);
      if (isStored) open[2] = aggregator.merge(open[2], stored[next++][2]);
      else aggregator.add(open[2], times, order, i, ++i);
    }
    return merged;
  }

  return {
    kind: 'finalWindow',
    state: windowSpec(options, `sessions with a gap of ${gap} ms`),
    followsWatermark: true,
    isDue: (store, { evictionWatermark }) => store.due.earliest < evictionWatermark,
    openWindows: countOf,
    outputWatermark: (store, watermark) => Math.min(watermark - gap, store.holds.earliest),
    counts: (store) => ({ stateRows: countOf(store), heldRows: 0 }),
    async run(input, context) {
      const { store, times } = context;
      const batch = new WindowBatch(
        dropLate(input, options.time, context, (time) => time + gap <= sparkTime(times.lateEventsWatermark)),
        options,
        context,
      );
      (await store.load(batch.groups.keys)).forEach((slot, group) => {
        const stored = sessionsOf(store, slot);
        save(store, slot, mergeRows(stored, batch, group), stored.length);
      });
      const limit = times.draining ? NEVER : sparkTime(times.evictionWatermark);
      for (const slot of await store.loadDue(limit, closesAtWatermark(times))) {
        const sessions = sessionsOf(store, slot);
        const closed = sessions.filter(([, end]) => end < limit || (end === limit && closesAtWatermark(times)));
        for (const session of closed) batch.emit(store.key(slot), ...session);
        save(store, slot, sessions.slice(closed.length), sessions.length);
      }
      return batch.finish();
    },
  };
}
