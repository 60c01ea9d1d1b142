import { type ByteReader, ByteWriter } from '../base/bytes.js';
import { packBatch, unpackBatch } from '../columns/packing.js';
import { concatBatches, slicesOf } from '../columns/reshape.js';
import type { Operator, Times } from '../contracts/operator.js';
import type { SortBufferMetadata } from './metadata.js';
import { SEGMENT_ROWS, slotOfSegment } from './sort-buffer.js';
import { heldFields } from './stored-rows.js';

/** Holds the rows that are pushed to a source while it waits for a backfill, and then releases them in their order. */
export function holdDuringBackfill(source: string): Operator<SortBufferMetadata> {
  const isWaiting = ({ sources, draining }: Times): boolean =>
    !draining && sources.some(({ name, status }) => name === source && status === 'waiting');
  return {
    kind: 'sortBuffer',
    // The name and the traits are part of the checkpoint format.
    state: { name: `concat(${source})/held`, traits: { kind: 'held rows' }, layout: { key: [], records: 'held rows' } },
    isDue: (store, times) => store.size > 0 && !isWaiting(times),
    counts: (store) => ({ stateRows: 0, heldRows: store.operatorMetadata?.rows ?? 0 }),
    async run(input, { store, times }) {
      const stored = store.size > 0 ? store.operatorMetadata : undefined;
      const held = heldFields(stored?.held, input.fields);
      let { segments, rows } = stored ?? { segments: 0, rows: 0 };
      if (!isWaiting(times)) {
        const released = [];
        for (let segment = 0; segment < segments; segment++) {
          const slot = await slotOfSegment(store, segment);
          released.push(unpackBatch(store.read(slot) as ByteReader));
          store.remove(slot);
        }
        store.operatorMetadata = { segments: 0, rows: 0 };
        return released.length === 0 ? input : concatBatches(input.fields, [...released, input]);
      }
      for (const part of slicesOf(input, SEGMENT_ROWS)) {
        const record = new ByteWriter();
        packBatch(record, concatBatches(part.fields, [part]));
        store.write(await slotOfSegment(store, segments++), record);
        rows += part.length;
      }
      store.operatorMetadata = { segments, rows, held };
      return concatBatches(input.fields, []);
    },
  };
}
