import { ByteWriter } from '../../base/bytes.js';
import { withCommas } from '../../base/text.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { sliceRows, slicesOf } from '../../columns/reshape.js';
import type { KafkaOptions } from '../../connectors/kafka/options.js';
import { CHUNK_BYTES } from '../../connectors/kafka/sink/output-topic.js';
import { writeToPartition } from '../../connectors/kafka/sink/staged-records.js';
import { type KafkaReceipt, KafkaWriter } from '../../connectors/kafka/sink/writer.js';
import type { Reject } from '../../contracts/context.js';
import type { SinkProvider } from '../../contracts/sink.js';
import { jsonLine } from '../../formats/json/write.js';
import { encodeMessage, splitByKey, type WatermarkMessage } from './messages.js';
import { type ForwardedWatermark, type ForwardingRule, WatermarkForwarder } from './watermark-forwarder.js';

const USUAL_ROWS = 8192;
const USUAL_BYTES = 512 * 2 ** 10;
// The lengths of a record's key, value and headers.
const FRAME_BYTES = 8;
const NEW_GROUP = 'Start a group with a new name, checkpoint and output.';

interface Sending {
  /** Of the repartition topic. */
  readonly options: KafkaOptions;
  readonly partitions: number;
  readonly columns: readonly string[];
  /** The sender's own partition. */
  readonly from: number;
  /** Undefined if the job needs no watermark. */
  readonly forwarding: ForwardingRule | undefined;
}

type Placed = readonly [partition: number, value: Uint8Array];

/** Writes each row to the partition of its key, and then the task's mark to all. It is exactly-once as a Kafka sink is. */
export function shuffleSink({
  options,
  partitions,
  columns,
  from,
  forwarding,
}: Sending): SinkProvider<KafkaReceipt & ForwardedWatermark> {
  return {
    type: 'shuffle',
    usesSpool: true,
    async open(context) {
      // Only millrace reads this topic, so it can have the codec that costs the least time.
      const writer = await KafkaWriter.open({ ...options, compression: 'lz4' }, { withoutMarkers: NEW_GROUP }, context);
      const { mark, lastInput } = context.receipt ?? {};
      const watermarks = forwarding && new WatermarkForwarder(forwarding, { mark, lastInput });
      let sent: ForwardedWatermark = { mark, lastInput };
      function* placed(
        rows: ColumnBatch,
        mark: WatermarkMessage | undefined,
        reject: (row: Reject) => void,
      ): Generator<Placed> {
        for (const [partition, own] of splitByKey(rows, columns, partitions))
          for (const slice of slicesOf(own, USUAL_ROWS))
            for (const value of valuesOf(slice, writer.maxBodyBytes - FRAME_BYTES, reject)) yield [partition, value];
        for (let partition = 0; mark && partition < partitions; partition++)
          yield [partition, encodeMessage({ from, mark })];
      }
      return {
        async stage(epoch, rows, reject) {
          const forwarded = watermarks?.forwarded ?? sent;
          const message = forwarded.mark === sent.mark ? undefined : forwarded.mark;
          const chunks = rows.length > 0 || message ? chunksOf(placed(rows, message, reject)) : undefined;
          sent = forwarded;
          return { ...(await writer.stageChunks(epoch, chunks)), ...forwarded };
        },
        watermarks,
        publish: (receipt) => writer.publish(receipt),
        close: () => writer.close(),
      };
    },
  };
}

function* valuesOf(rows: ColumnBatch, mostBytes: number, reject: (row: Reject) => void): Generator<Uint8Array> {
  const value = encodeMessage({ rows });
  if (value.length <= (rows.length > 1 ? Math.min(USUAL_BYTES, mostBytes) : mostBytes)) yield value;
  else if (rows.length > 1) {
    yield* valuesOf(sliceRows(rows, 0, rows.length >> 1), mostBytes, reject);
    yield* valuesOf(sliceRows(rows, rows.length >> 1, rows.length), mostBytes, reject);
  } else {
    const reason = `it takes ${withCommas(value.length)} bytes, and the group's repartition topic takes ${withCommas(mostBytes)} (max.message.bytes)`;
    reject({ kind: 'refused', reason, origin: rows.originOf?.(0), values: jsonLine(rows)(0) });
  }
}

function* chunksOf(records: Iterable<Placed>): Generator<Uint8Array> {
  let out = new ByteWriter();
  for (const [partition, value] of records) {
    writeToPartition(out, partition, value);
    if (out.length < CHUNK_BYTES) continue;
    yield out.written();
    out = new ByteWriter();
  }
  if (out.length > 0) yield out.written();
}
