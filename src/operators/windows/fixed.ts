import { type ByteReader, ByteWriter, viewOf } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import { type Bytes, startOf } from '../../columns/batch.js';
import { readValue, writeValue } from '../../columns/plain-data.js';
import type { Operator, Slot, StateStore, Times } from '../../contracts/operator.js';
import { dropLate, sparkTime } from '../clocks.js';
import type { Totals } from './aggregates.js';
import { type Aggregation, WindowBatch, windowSpec } from './window.js';

/** The rows `order[from]` to `order[to - 1]`, which are one key's in the window at `start`. */
interface Span {
  readonly start: number;
  readonly from: number;
  readonly to: number;
}

/** Tumbling and sliding windows. Each has a key of its own in the store, which is its start and the row's key. */
export function fixedWindows(options: Aggregation, size: number, every: number): Operator {
  const { time, watermark, emit } = options;
  const state = windowSpec(options, `${size} ms every ${every} ms`, size);
  const lastStartOf = (at: number): number => Math.floor(at / every) * every;
  const firstIndexOf = (at: number): number => Math.floor((at - size) / every) + 1;
  const isClosed = (start: number, times: Times): boolean =>
    watermark !== undefined && start + size <= sparkTime(times.previous);
  const read = (store: StateStore, slot: Slot): [key: ByteReader, start: number, end: number, totals: Totals] => {
    const key = store.key(slot);
    const start = key.float64();
    return [key, start, start + size, readValue(store.read(slot) as ByteReader) as Totals];
  };

  // A key's rows are sorted, so those of each window stand together.
  function findSpans({ groups, times }: WindowBatch, clocks: Times): { spans: Span[]; keys: Bytes } {
    const { order, starts, keys } = groups;
    const spans: Span[] = [];
    const ends: number[] = [];
    const out = new ByteWriter();
    const view = viewOf(keys.data);
    for (let group = 0; group < groups.count; group++) {
      const end = starts[group + 1];
      for (let from = starts[group], to = from, index = -NEVER; ; index++) {
        while (from < end && times[order[from]] < index * every) from++;
        if (from === end) break;
        index = Math.max(index, firstIndexOf(times[order[from]]));
        const start = index * every;
        while (to < end && times[order[to]] < start + size) to++;
        if (isClosed(start, clocks)) continue;
        spans.push({ start, from, to });
        // Minus zero would be another key.
        out.float64(start + 0);
        out.copy(view, startOf(keys, group), keys.ends[group]);
        ends.push(out.length);
      }
    }
    return { spans, keys: { data: out.written(), ends: Uint32Array.from(ends) } };
  }

  return {
    state,
    followsWatermark: watermark !== undefined,
    warning: watermark
      ? undefined
      : `${state.name} keeps every window for ever, so its state can only grow. withWatermark closes old ones.`,
    openWindows: emit === 'final' ? (store) => store.size : undefined,
    isDue: (store, times) => store.due.earliest <= times.watermark,
    outputWatermark: (_, input) => (Number.isFinite(input) ? firstIndexOf(input) * every : input),
    async run(input, context) {
      const { store, times } = context;
      const batch = new WindowBatch(
        watermark ? dropLate(input, time, context, (at) => isClosed(lastStartOf(at), times)) : input,
        options,
        context.allocate,
      );
      const { spans, keys } = findSpans(batch, times);
      const slots = await store.load(keys);
      const record = new ByteWriter();
      spans.forEach(({ start, from, to }, i) => {
        const stored = store.read(slots[i]);
        const totals = stored ? (readValue(stored) as Totals) : batch.totaller.empty();
        batch.totaller.add(totals, batch.times, batch.groups.order, from, to);
        record.length = 0;
        writeValue(record, totals);
        store.write(slots[i], record);
        store.due.set(slots[i], start + size);
        if (emit === 'updates') batch.emit(...read(store, slots[i]));
      });
      const limit = times.draining ? NEVER : watermark ? sparkTime(times.watermark) : -NEVER;
      for (const slot of emit === 'final' ? await store.loadDue(limit, true) : []) batch.emit(...read(store, slot));
      await store.expire(limit, true);
      return batch.finish();
    },
  };
}
