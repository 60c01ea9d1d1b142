// A coordinator that knows no leader for a partition may end a transaction without telling that partition, as when a
// lone broker shuts down (KAFKA-20734). The records then hang there, and the producer's next ending decides them, rightly or not.

import { committedBatches } from '../client/fetcher.js';
import type { Producer } from '../client/producer.js';
import { READ_UNCOMMITTED } from '../client/read-requests.js';
import type { Topic } from '../client/topic.js';
import { RecordCursor } from '../client/wire/record.js';
import { splitBatches } from '../client/wire/record-batch.js';
import type { MarkerTopic, ProgressMarker } from './markers.js';

/**
 * After the fence, ends what hangs of earlier transactions, and gives the newest marker. A marker is written after all
 * of its records, and names their offsets. So those are committed unless any was aborted, and all others are aborted.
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
  const written = await output.listOffsets('uncommitted end');
  const stable = await output.listOffsets('end');
  const blocked = [...written.keys()].filter((partition) => stable[partition] < written[partition]);
  const committed = marker && blocked.length > 0 ? await stillOpen(output, marker) : [];
  await producer.endEmpty(true, [output, committed]);
  await producer.endEmpty(false, [output, blocked]);
  return marker;
}

async function findHangingMarker(markers: MarkerTopic): Promise<ProgressMarker | undefined> {
  const { topic } = markers;
  const [written] = await topic.listOffsets('uncommitted end');
  const [stable] = await topic.listOffsets('end');
  if (stable >= written) return undefined;
  const { records } = await topic.fetch({ partition: 0, offset: stable, maxBytes: 1, isolation: READ_UNCOMMITTED });
  const [batch] = splitBatches(records);
  if (!batch || batch.isControl) return undefined;
  const record = new RecordCursor();
  record.open(batch.records(), 0);
  record.readRecord(batch.baseOffset, batch.baseTimestamp);
  return markers.parse(record);
}

async function stillOpen(output: Topic, { offsets }: ProgressMarker): Promise<number[]> {
  const written = await output.listOffsets('uncommitted end');
  const stable = await output.listOffsets('end');
  return offsets.flatMap(([partition, offset]) =>
    stable[partition] <= offset && offset < written[partition] ? partition : [],
  );
}

async function isAnyAborted(output: Topic, { offsets }: ProgressMarker): Promise<boolean> {
  const start = await output.listOffsets('start');
  const stable = await output.listOffsets('end');
  for (const [partition, offset] of offsets) {
    if (!(start[partition] <= offset && offset < stable[partition])) continue;
    const { records, aborted } = await output.fetch({ partition, offset, maxBytes: 1 });
    const [batch] = splitBatches(records);
    if (batch?.baseOffset === offset && committedBatches([batch], aborted).size === 0) return true;
  }
  return false;
}
