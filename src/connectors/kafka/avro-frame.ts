import { type AvroFrame, type RecordPart, SCHEMA_HEADERS } from '../../formats/avro/frame.js';
import type { RecordCursor } from './client/wire/record.js';

/** A record's key or value, with the header that may name its schema. */
export function avroFrameOf(record: RecordCursor, part: RecordPart): AvroFrame {
  const { data, headersStart } = record;
  const [start, length] =
    part === 'key' ? [record.keyStart, record.keyLength] : [record.valueStart, record.valueLength];
  // Most records have no headers, and listing them allocates.
  const header = data[headersStart] === 0 || length < 0 ? null : record.header(SCHEMA_HEADERS[part]);
  return { data, start, end: start + Math.max(0, length), header };
}
