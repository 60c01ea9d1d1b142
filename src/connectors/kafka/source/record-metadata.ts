import { isUtf8 } from 'node:buffer';
import { ByteWriter } from '../../../base/bytes.js';
import type { Json } from '../../../base/json.js';
import { lowerBound } from '../../../base/search.js';
import { isoText, MAX_TIMESTAMP } from '../../../base/time.js';
import type { Envelope } from '../../../columns/batch.js';
import { RecordCursor, writeField } from '../client/wire/record.js';

function toJson(bytes: Buffer | null): Json {
  return bytes && (isUtf8(bytes) ? bytes.toString() : { base64: bytes.toString('base64') });
}

/** The keys, timestamps and headers of a chunk, for rejected rows. They are copied, so no fetch stays in memory. */
export class RecordMetadataBuffer {
  private readonly out = new ByteWriter(1 << 10);
  private readonly offsets: number[] = [];
  private readonly ends: number[] = [];

  add(record: RecordCursor): void {
    const { out } = this;
    out.float64(record.timestamp);
    out.copy(record.view, record.bodyStart, record.keyStart + Math.max(0, record.keyLength));
    writeField(out, null);
    out.copy(record.view, record.headersStart, record.end);
    this.offsets.push(record.offset);
    this.ends.push(out.length);
  }

  at(offset: number): Envelope | undefined {
    const index = lowerBound(this.offsets, offset);
    if (this.offsets[index] !== offset) return undefined;
    const start = this.ends[index - 1] ?? 0;
    const timestamp = this.out.view.getFloat64(start, true);
    const record = new RecordCursor().openBody(this.out.data, start + 8, this.ends[index]);
    return {
      key: toJson(record.key),
      timestamp: timestamp >= 0 && timestamp <= MAX_TIMESTAMP ? isoText(timestamp) : null,
      headers: Object.fromEntries(record.headers().map(([name, value]) => [String(name), toJson(value)])),
    };
  }
}
