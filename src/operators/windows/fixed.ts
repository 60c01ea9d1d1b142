import { type ByteReader, ByteWriter } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import { readValue, writeValue } from '../../columns/plain-data.js';
import type { Operator, Slot, StateStore } from '../../contracts/operator.js';
import { dropLate, sparkTime } from '../late-rows.js';
import type { Totals } from './aggregates.js';
import { findSpans, firstWindowOf } from './spans.js';
import { type Aggregation, WindowBatch, windowSpec } from './window.js';

/** Tumbling and sliding windows. A stored key is a window's start and the row's key, and its record is the totals. */
export function fixedWindows(options: Aggregation, size: number, every: number): Operator {
  const { time, watermark, emit } = options;
  const state = windowSpec(options, `${size} ms every ${every} ms`, size);
  const lastStartOf = (at: number): number => Math.floor(at / every) * every;
  const read = (store: StateStore, slot: Slot): [key: ByteReader, start: number, end: number, totals: Totals] => {
    const key = store.key(slot);
    const start = key.float64();
    return [key, start, start + size, readValue(store.read(slot) as ByteReader) as Totals];
  };

  return {
    kind: emit === 'final' ? 'finalWindow' : 'keyed',
    state,
    fanOut: Math.ceil(size / every),
    followsWatermark: watermark !== undefined,
    warning: watermark
      ? undefined
      : `${state.name} keeps every window for ever, so its state can only grow. withWatermark closes old ones.`,
    openWindows: emit === 'final' ? (store) => store.size : undefined,
    isDue: (store, times) => store.due.earliest <= times.evictionWatermark,
    outputWatermark: (_, input) => (Number.isFinite(input) ? firstWindowOf(input, size, every) * every : input),
    async run(input, context) {
      const { store, times } = context;
      const closed = watermark ? sparkTime(times.lateEventsWatermark) : -NEVER;
      const batch = new WindowBatch(
        watermark ? dropLate(input, time, context, (at) => lastStartOf(at) + size <= closed) : input,
        options,
        context,
      );
      const { starts, froms, tos, keys } = findSpans(batch, size, every, closed);
      context.countEntries?.(keys.ends.length);
      const slots = await store.load(keys);
      const record = new ByteWriter();
      for (let i = 0; i < slots.length; i++) {
        const stored = store.read(slots[i]);
        const totals = stored ? (readValue(stored) as Totals) : batch.aggregator.empty();
        batch.aggregator.add(totals, batch.times, batch.groups.order, froms[i], tos[i]);
        record.length = 0;
        writeValue(record, totals);
        store.write(slots[i], record);
        store.due.set(slots[i], starts[i] + size);
        if (emit === 'updates') batch.emit(...read(store, slots[i]));
      }
      const limit = times.draining ? NEVER : watermark ? sparkTime(times.evictionWatermark) : -NEVER;
      for (const slot of emit === 'final' ? await store.loadDue(limit, true) : []) batch.emit(...read(store, slot));
      await store.expire(limit, true);
      return batch.finish();
    },
  };
}
