// A staged record is its length, its timestamp, a partition, and its body (key, value and headers). A timestamp of NaN
// and a partition of -1 mean none. A carried record is the same without the length, as text in a column: that is how a
// source's record keeps its key, headers and timestamp on its way through a job to a Kafka sink.
import { ByteWriter, bufferOf } from '../../../base/bytes.js';
import { type ColumnBatch, dataFields, namesOf } from '../../../columns/batch.js';
import { cellTextByName } from '../../../columns/cell-text.js';
import { selectColumns } from '../../../columns/reshape.js';
import { SCHEMA_HEADERS } from '../../../formats/avro/frame.js';
import { jsonLine } from '../../../formats/json/write.js';
import type { AvroWriter } from '../../avro/writer.js';
import { avroFrameOf } from '../avro-frame.js';
import { partitionOfKey, RecordCursor, writeField } from '../client/wire/record.js';
import type { ProducerRecord } from '../client/wire/record-batch.js';
import type { EncodeOptions } from '../options.js';

const HEAD_BYTES = 12;
// The prefix keeps a carried record from being taken for a number or a time.
const PREFIX = 'k:';
const scratch = new ByteWriter();

function writeHead(out: ByteWriter, timestamp: number, partition: number): void {
  out.float64(timestamp);
  out.uint32(partition >>> 0);
}

/** A whole record as text, which any operator can keep in its state. */
export function carryRecord(record: RecordCursor, partition: number): string {
  scratch.length = 0;
  writeHead(scratch, record.timestamp < 0 ? Number.NaN : record.timestamp, partition);
  scratch.copy(record.view, record.bodyStart, record.end);
  return PREFIX + scratch.data.toString('base64', 0, scratch.length);
}

/** A carried record whose value the sink fills in from the row, unless it is a tombstone. Its timestamp may be NaN. */
export function carryNew(key: string | null, timestamp: number, isTombstone: boolean): string {
  scratch.length = 0;
  writeHead(scratch, timestamp, -1);
  for (const field of [key, isTombstone ? null : '']) writeField(scratch, field);
  scratch.byte(0);
  return PREFIX + scratch.data.toString('base64', 0, scratch.length);
}

function bytesOf(carried: string): Buffer {
  return Buffer.from(carried.slice(PREFIX.length), 'base64');
}

/**
 * Registers the schemas of carried keys, and of the values that are kept, for the output topic. Writing cannot wait for
 * the registry, so this is a pass of its own. It keeps no record that it decodes, which would double a batch's memory.
 */
async function registerCarried(
  avro: AvroWriter,
  rows: number,
  carriedOf: (row: number) => string | null,
  keepsValues: boolean,
): Promise<void> {
  const record = new RecordCursor();
  const parts = keepsValues ? (['key', 'value'] as const) : (['key'] as const);
  for (let row = 0; row < rows; row++) {
    const carried = carriedOf(row);
    if (carried === null) continue;
    record.openBody(bytesOf(carried), HEAD_BYTES);
    for (const part of parts) {
      const registering = avro.registerCopied(part, avroFrameOf(record, part));
      if (registering) await registering;
    }
  }
}

/** Appends a record without a key, which goes to this very partition. */
export function writeToPartition(out: ByteWriter, partition: number, value: Uint8Array): void {
  const start = out.length + 4;
  out.uint32(0);
  writeHead(out, Number.NaN, partition);
  for (const field of [null, value]) writeField(out, field);
  out.byte(0);
  out.view.setUint32(start - 4, out.length - start, true);
}

export interface RecordEncoding extends EncodeOptions {
  readonly keyColumn: string | undefined;
  readonly deleteWhen?: string;
  avro?: AvroWriter;
}

/** Gives a function that appends a row's staged record, and returns a cursor on it. */
export async function recordWriter(
  batch: ColumnBatch,
  { keyOf: defaultKey, keyColumn = defaultKey?.(), deleteWhen, avro, keepsValues, asRead }: RecordEncoding,
): Promise<(out: ByteWriter, row: number) => RecordCursor> {
  const rows = selectColumns(batch, namesOf(dataFields(batch.fields)));
  const carrier = batch.fields.find(({ role }) => role === 'record');
  const keyOf = cellTextByName(batch, keyColumn);
  const flagOf = cellTextByName(batch, deleteWhen);
  const carriedOf = cellTextByName(batch, carrier?.name);
  const encodeValue = avro && !keepsValues ? await avro.encoderFor(rows) : jsonLine(rows, asRead);
  if (avro && carrier) await registerCarried(avro, batch.length, carriedOf, keepsValues === true);
  const record = new RecordCursor();
  const writeCarried = (out: ByteWriter, bytes: Buffer, row: number): void => {
    if (keepsValues) return out.bytes(bytes);
    record.openBody(bytes, HEAD_BYTES);
    out.bytes(bytes.subarray(0, record.keyStart + Math.max(0, record.keyLength)));
    writeField(out, record.valueLength < 0 ? null : encodeValue(row));
    // The header that names the old value's schema does not fit the new value.
    const headers = record.headers().filter(([name]) => !name?.equals(SCHEMA_HEADERS.value));
    out.zigzag(headers.length);
    for (const field of headers.flat()) writeField(out, field);
  };
  return (out, row) => {
    const start = out.length + 4;
    const carried = carriedOf(row);
    out.uint32(0);
    if (carried !== null) writeCarried(out, bytesOf(carried), row);
    else {
      writeHead(out, Number.NaN, -1);
      writeField(out, keyOf(row));
      writeField(out, flagOf(row) === 'true' ? null : encodeValue(row));
      out.byte(0);
    }
    out.view.setUint32(start - 4, out.length - start, true);
    return record.openBody(out.data, start + HEAD_BYTES, out.length);
  };
}

/**
 * Groups staged records by partition, in their order. Records without a key stay with the others of their source
 * partition, and new ones go to the partition that `turn` chooses.
 */
export function groupByPartition(
  written: Uint8Array,
  partitions: number,
  now: number,
  turn: number,
): Map<number, ProducerRecord[]> {
  const data = bufferOf(written);
  const byPartition = new Map<number, ProducerRecord[]>();
  const record = new RecordCursor();
  for (record.open(data); record.end < data.length; ) {
    const start = record.end + 4;
    record.readBody(start + HEAD_BYTES, start + data.readUInt32LE(start - 4));
    const time = data.readDoubleLE(start);
    const timestamp = Number.isNaN(time) ? Math.floor(now) : time;
    const sourcePartition = data.readInt32LE(start + 8);
    const { key } = record;
    const partition = key
      ? partitionOfKey(key, partitions)
      : (sourcePartition < 0 ? turn : sourcePartition) % partitions;
    const staged = { timestamp, body: data.subarray(record.bodyStart, record.end) };
    if (!byPartition.get(partition)?.push(staged)) byPartition.set(partition, [staged]);
  }
  return byPartition;
}
