// Kafka's record batches. kafkajs makes objects of every record, checks no CRC and hides batches that are empty.
import { crc32c } from '@node-rs/crc32';
import { ByteWriter } from '../../../../base/bytes.js';
import { CODECS, compress, decompress } from './codecs.js';

// Where the fields of a batch's header start.
const LENGTH = 8;
const LEADER_EPOCH = 12;
const MAGIC = 16;
const CRC = 17;
const ATTRIBUTES = 21;
const LAST_OFFSET_DELTA = 23;
const BASE_TIMESTAMP = 27;
const MAX_TIMESTAMP = 35;
const PRODUCER_ID = 43;
const PRODUCER_EPOCH = 51;
const SEQUENCE = 53;
const COUNT = 57;
export const HEADER_BYTES = 61;
/** The most bytes that a record takes beside its body. */
export const RECORD_OVERHEAD = 21;
const CODEC_MASK = 7;
const LOG_APPEND_TIME = 8;
const TRANSACTIONAL = 16;
const CONTROL = 32;

export function readInt64(data: Buffer, at: number): number {
  return data.readInt32BE(at) * 2 ** 32 + data.readUInt32BE(at + 4);
}

export class RecordBatch {
  readonly baseOffset: number;
  /** The offset after the batch. Compaction may have removed the records just before it. */
  readonly nextOffset: number;
  /** The epoch of the leader that wrote the batch, or -1. */
  readonly leaderEpoch: number;
  private readonly attributes: number;

  constructor(private readonly bytes: Buffer) {
    const isCurrent = bytes[MAGIC] === 2 && bytes.length >= HEADER_BYTES;
    this.baseOffset = readInt64(bytes, 0);
    this.nextOffset = this.baseOffset + 1 + (isCurrent ? Math.max(0, bytes.readInt32BE(LAST_OFFSET_DELTA)) : 0);
    this.leaderEpoch = isCurrent ? bytes.readInt32BE(LEADER_EPOCH) : -1;
    this.attributes = isCurrent ? bytes.readInt16BE(ATTRIBUTES) : 0;
  }

  get codec(): number {
    return this.attributes & CODEC_MASK;
  }

  get isControl(): boolean {
    return (this.attributes & CONTROL) !== 0;
  }

  /** The producer id. Undefined outside a transaction. */
  get producer(): bigint | undefined {
    return this.attributes & TRANSACTIONAL ? this.bytes.readBigInt64BE(PRODUCER_ID) : undefined;
  }

  get count(): number {
    return this.bytes.readInt32BE(COUNT);
  }

  get baseTimestamp(): number {
    return readInt64(this.bytes, BASE_TIMESTAMP);
  }

  /** The timestamp of all its records, if the topic uses LogAppendTime. */
  get logAppendTime(): number | undefined {
    return this.attributes & LOG_APPEND_TIME ? readInt64(this.bytes, MAX_TIMESTAMP) : undefined;
  }

  /** The records, checked and decompressed. The message of an error says what is wrong with the batch. */
  records(): Buffer {
    const { bytes } = this;
    if (bytes[MAGIC] !== 2) throw new Error('it has a format from before Kafka 0.11');
    if (crc32c(bytes.subarray(ATTRIBUTES)) !== bytes.readUInt32BE(CRC)) throw new Error('it fails its checksum');
    return this.codec === 0 || this.count === 0
      ? bytes.subarray(HEADER_BYTES)
      : decompress(this.codec, bytes.subarray(HEADER_BYTES));
  }
}

/** The whole batches of a fetch, whose last one may be cut short. */
export function splitBatches(data: Buffer): RecordBatch[] {
  const batches: RecordBatch[] = [];
  for (let at = 0; at + MAGIC < data.length; ) {
    const end = at + LENGTH + 4 + data.readUInt32BE(at + LENGTH);
    if (end > data.length) break;
    batches.push(new RecordBatch(data.subarray(at, end)));
    at = end;
  }
  return batches;
}

export interface ProducerRecord {
  readonly timestamp: number;
  /** The key, value and headers, as they are sent. */
  readonly body: Buffer;
}

export interface ProducerIdentity {
  readonly producerId: string;
  readonly producerEpoch: number;
  readonly transactionalId: string | null;
}

/** The batch still needs `setProducerState`. It stays uncompressed if the codec would not make it smaller. */
export async function encodeBatch(records: readonly ProducerRecord[], codec: number): Promise<Buffer> {
  const out = new ByteWriter(records.reduce((sum, { body }) => sum + RECORD_OVERHEAD + body.length, HEADER_BYTES));
  const head = new ByteWriter();
  const base = records[0].timestamp;
  out.length = HEADER_BYTES;
  records.forEach(({ timestamp, body }, index) => {
    head.length = 0;
    head.byte(0);
    head.zigzag(timestamp - base);
    head.zigzag(index);
    out.zigzag(head.length + body.length);
    out.copy(head.view, 0, head.length);
    out.bytes(body);
  });
  const plain = out.written().fill(0, 0, HEADER_BYTES);
  const compressed = await compress(codec, plain.subarray(HEADER_BYTES));
  const isSmaller = HEADER_BYTES + compressed.length < plain.length;
  const batch = isSmaller ? Buffer.concat([plain.subarray(0, HEADER_BYTES), compressed]) : plain;
  batch.writeInt32BE(batch.length - LENGTH - 4, LENGTH);
  batch.writeInt32BE(-1, LEADER_EPOCH);
  batch[MAGIC] = 2;
  batch.writeInt16BE(isSmaller ? codec : CODECS.none, ATTRIBUTES);
  batch.writeInt32BE(records.length - 1, LAST_OFFSET_DELTA);
  batch.writeBigInt64BE(BigInt(base), BASE_TIMESTAMP);
  batch.writeBigInt64BE(
    BigInt(records.reduce((last, { timestamp }) => Math.max(last, timestamp), base)),
    MAX_TIMESTAMP,
  );
  batch.writeInt32BE(records.length, COUNT);
  return batch;
}

/** Writes the producer's identity, the sequence number and the checksum into a batch. */
export function setProducerState(batch: Buffer, identity: ProducerIdentity, sequence: number): Buffer {
  if (identity.transactionalId !== null) batch.writeInt16BE(batch.readInt16BE(ATTRIBUTES) | TRANSACTIONAL, ATTRIBUTES);
  batch.writeBigInt64BE(BigInt(identity.producerId), PRODUCER_ID);
  batch.writeInt16BE(identity.producerEpoch, PRODUCER_EPOCH);
  batch.writeInt32BE(sequence, SEQUENCE);
  batch.writeUInt32BE(crc32c(batch.subarray(ATTRIBUTES)), CRC);
  return batch;
}
