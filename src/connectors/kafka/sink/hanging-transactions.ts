// A coordinator that knows no leader for a partition may end a transaction without telling that partition, as when a
// single broker shuts down (KAFKA-20734). The transaction then hangs there, and the producer's next commit or abort
// decides its records, rightly or not.

import { committedBatches } from '../client/fetcher.js';
import type { Producer } from '../client/producer.js';
import { READ_UNCOMMITTED } from '../client/read-requests.js';
import type { Topic } from '../client/topic.js';
import { RecordCursor } from '../client/wire/record.js';
import type { MarkerTopic, ProgressMarker } from './markers.js';

/**
 * Ends the hanging transactions of earlier producers, after the fence, and gives the newest marker. A marker is written
 * after all records of its transaction, and names their offsets. So the records of a marker are committed, unless one
 * of them was aborted already. All other hanging records are aborted.
 */
export async function resolveHangingTransactions(
  producer: Producer,
  output: Topic,
  markers: MarkerTopic,
): Promise<ProgressMarker | undefined> {
  const hanging = await findHangingMarker(markers);
  if (hanging) {
    const isWhole = !(await isAnyAborted(output, hanging));
    await producer.endEmpty(isWhole, [markers.topic, [0]], [output, await stillOpen(output, hanging)]);
  }
  const marker = await markers.newest();
  const blocked = [...(await unstableRanges(output)).keys()];
  const committed = marker && blocked.length > 0 ? await stillOpen(output, marker) : [];
  await producer.endEmpty(true, [output, committed]);
  await producer.endEmpty(false, [output, blocked]);
  return marker;
}

async function findHangingMarker(markers: MarkerTopic): Promise<ProgressMarker | undefined> {
  const { topic } = markers;
  const offset = (await unstableRanges(topic)).get(0)?.from;
  if (offset === undefined) return undefined;
  const [batch] = (await topic.fetch({ partition: 0, offset, maxBytes: 1, isolation: READ_UNCOMMITTED })).batches;
  if (!batch || batch.isControl) return undefined;
  const record = new RecordCursor();
  record.open(batch.records());
  record.readRecord(batch.baseOffset, batch.baseTimestamp);
  return markers.parse(record);
}

/** For each partition that has an open transaction: from its last stable offset to its high watermark. */
async function unstableRanges(topic: Topic): Promise<Map<number, { from: number; to: number }>> {
  const ends = await topic.listOffsets('highWatermark');
  const stable = await topic.listOffsets('lastStable');
  return new Map(ends.flatMap((to, at) => (stable[at] < to ? [[at, { from: stable[at], to }]] : [])));
}

/** The partitions in which the marker's records are not stable yet. */
async function stillOpen(output: Topic, { offsets }: ProgressMarker): Promise<number[]> {
  const unstable = await unstableRanges(output);
  return offsets.flatMap(([partition, offset]) => {
    const range = unstable.get(partition);
    return range && range.from <= offset && offset < range.to ? partition : [];
  });
}

async function isAnyAborted(output: Topic, { offsets }: ProgressMarker): Promise<boolean> {
  const start = await output.listOffsets('logStart');
  const stable = await output.listOffsets('lastStable');
  for (const [partition, offset] of offsets) {
    if (!(start[partition] <= offset && offset < stable[partition])) continue;
    const fetched = await output.fetch({ partition, offset, maxBytes: 1 });
    const [batch] = fetched.batches;
    if (batch?.baseOffset === offset && !committedBatches(fetched).has(batch)) return true;
  }
  return false;
}
