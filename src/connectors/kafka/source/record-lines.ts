import { ByteWriter, viewOf } from '../../../base/bytes.js';
import { MAX_RECORD_BYTES } from '../../../base/limits.js';
import { MAX_TIMESTAMP } from '../../../base/time.js';
import { schemaIdOf } from '../../../formats/avro/frame.js';
import { CLOSE_OBJECT, COMMA, NEWLINE, OPEN_OBJECT, RETURN, SPACE } from '../../../formats/constants.js';
import { type ChunkBytes, type DecodedChunk, type DecodeSpec, PADDING } from '../../../formats/decoding/chunk.js';
import { skipBom, toUtf8 } from '../../../formats/encoding.js';
import { RECORD_MEMBER } from '../../../formats/inference/record-column.js';
import type { AvroReader } from '../../avro/reader.js';
import { type Decode, IN_BASE64, SHOWN_BYTES, writeDecoded } from '../../reading/payloads.js';
import { writeString } from '../../reading/write-string.js';
import { avroFrameOf } from '../avro-frame.js';
import type { RecordCursor } from '../client/wire/record.js';
import { carryRecord } from '../sink/staged-records.js';
import { hasField, hasTextKey, isSerializedNumber } from './record-key.js';
import { RecordMetadataBuffer } from './record-metadata.js';
import { KEYLESS_TOMBSTONE, keyMembersOf, type TombstoneRule, UNUSABLE_KEY } from './tombstones.js';

/** A field such as `$offset`, which comes from the record and not from its value. Null leaves it to the value. */
type MetadataField = readonly [
  member: DataView,
  of: (record: RecordCursor, partition: number) => Buffer | string | number | null,
];

/** The field that gets the record's key. `member` is its name as JSON, with the colon. */
type KeyField = { readonly name: string; readonly member: DataView };

/** What the job reads of a record beside its value. */
export interface MetadataFields {
  readonly fields: readonly MetadataField[];
  readonly key: KeyField | undefined;
}

const HEADERS = '$headers.';

type Rejection = Pick<DecodedChunk['rejects'][number], 'message' | 'raw' | 'isGap'>;

interface WantedFields {
  readonly topic: string;
  /** The fields that the job reads, and those of them that are times. */
  readonly fields: readonly string[];
  readonly times: readonly string[];
  readonly key: string | undefined;
  readonly carriesRecords: boolean;
}

export function metadataFieldsOf({ topic, fields, times, key, carriesRecords }: WantedFields): MetadataFields {
  const of = (name: string): MetadataField[1] | undefined => {
    const header = Buffer.from(name.slice(HEADERS.length));
    if (name === RECORD_MEMBER) return carryRecord;
    if (name === '$topic') return () => topic;
    if (name === '$partition') return (_, partition) => partition;
    if (name === '$offset') return (record) => record.offset;
    if (name.startsWith(HEADERS)) return (record) => record.header(header);
    if (name !== '$timestamp') return undefined;
    // As a number, a time would be read by the column's unit.
    const asTime = times.includes(name);
    return ({ timestamp }) =>
      timestamp < 0 ? null : asTime && timestamp < 8.64e15 ? new Date(timestamp).toISOString() : timestamp;
  };
  const memberOf = (name: string): DataView => viewOf(Buffer.from(`${JSON.stringify(name)}:`));
  const names = new Set([...fields.filter((name) => name !== key), ...(carriesRecords ? [RECORD_MEMBER] : [])]);
  return {
    key: key === undefined ? undefined : { name: key, member: memberOf(key) },
    fields: [...names].flatMap((name): MetadataField[] => {
      const read = of(name);
      return read ? [[memberOf(name), read]] : [];
    }),
  };
}

/** Writes records as JSON Lines, so that they go through the same decoders as files. */
export class RecordLines {
  /** The offsets of the tombstones that were skipped. */
  readonly tombstones: number[] = [];
  readonly envelopes = new RecordMetadataBuffer();
  private readonly out = new ByteWriter(1 << 14);
  /** For each line: its offset, and where it ends, with its line break. */
  private readonly offsets: number[] = [];
  private readonly ends: number[] = [];
  /** Where the value's own members start and end, in lines that have metadata fields before or after them. */
  private readonly valueStarts: number[] = [];
  private readonly valueEnds: number[] = [];
  private readonly rejections = new Map<number, Rejection>();
  /** By line: the timestamp of each tombstone that is a row. */
  private readonly tombstoneTimes = new Map<number, number>();
  /** A copy of the text with the values' own line breaks, if they have any, for rejected rows. */
  private withBreaks: Buffer | undefined;

  constructor(
    private readonly partition: number,
    private readonly metadataFields: MetadataFields,
    private readonly avro: AvroReader | undefined,
    private readonly tombstoneRule?: TombstoneRule,
    private readonly decode?: Decode,
  ) {}

  get count(): number {
    return this.offsets.length;
  }

  get size(): number {
    return this.out.length;
  }

  get firstOffset(): number | undefined {
    return this.offsets[0];
  }

  /** Undefined if `add` can take the record at once. Otherwise it resolves when the record's schemas are loaded. */
  loadSchemas(record: RecordCursor): Promise<unknown> | undefined {
    const { avro } = this;
    if (!avro) return undefined;
    if (record.valueLength < 0) return this.tombstoneRule && avro.prepareKey(avroFrameOf(record, 'key'));
    const value = avro.prepare(avroFrameOf(record, 'value'));
    const key = this.metadataFields.key && avro.prepareKey(avroFrameOf(record, 'key'));
    return (value ?? key) && Promise.all([value, key]);
  }

  add(record: RecordCursor): void {
    const { out } = this;
    if (record.valueLength < 0) return this.addTombstone(record);
    this.envelopes.add(record);
    const start = out.length;
    const fault = this.writeValue(record);
    if (fault !== undefined) {
      out.length = start;
      const value = record.value as Buffer;
      const shown = value.length > MAX_RECORD_BYTES ? value.subarray(0, SHOWN_BYTES) : value;
      const isBinary = this.decode || this.avro || shown[0] === 0;
      const raw = isBinary ? shown.toString('base64') : toUtf8(shown).toString();
      return this.addRejected(record.offset, { message: this.decode ? fault + IN_BASE64 : fault, raw });
    }
    if (this.metadataFields.key || this.metadataFields.fields.length > 0) this.writeMetadataFields(record, start);
    this.endLine(record.offset);
  }

  /** Adds a line that stands for records that are gone. */
  addGap(offset: number, message: string): void {
    this.addRejected(offset, { message, raw: '', isGap: true });
  }

  finish(): ChunkBytes {
    const { out, ends } = this;
    const text = out.written();
    if (text.includes(NEWLINE)) this.withBreaks = Buffer.from(text);
    // A value's line breaks become returns. Both are white space between JSON tokens, and an error inside one.
    for (let at = text.indexOf(NEWLINE); at >= 0; at = text.indexOf(NEWLINE, at)) text[at] = RETURN;
    for (let line = 0; line < ends.length; line++) text[ends[line] - 1] = NEWLINE;
    out.reserve(PADDING);
    return { buffer: out.data, length: out.length, dialect: { format: 'json', framing: 'lines' } };
  }

  /** The spec by which to decode the lines from byte `start` on. */
  specFrom(start: number, spec: DecodeSpec): DecodeSpec {
    if (!this.tombstoneRule) return spec;
    const { flag, eventTime } = this.tombstoneRule;
    const first = this.lineAt(start);
    const timestamps = new Map<number, number>();
    for (const [line, time] of this.tombstoneTimes) if (line >= first) timestamps.set(line - first, time);
    return { ...spec, tombstones: { flag, eventTime, timestamps } };
  }

  /** Turns the lines decoded from byte `start` on into offsets, which count from the first and end at `to`. */
  withOffsets(decoded: DecodedChunk, start: number, to: number): DecodedChunk {
    const { offsets } = this;
    const first = this.lineAt(start);
    const lines = new Uint32Array(decoded.count + 1);
    for (let line = 0; line < lines.length; line++)
      lines[line] = (first + line < offsets.length ? offsets[first + line] : to) - (offsets[first] ?? to);
    const rejects = decoded.rejects.map((reject) => ({
      ...reject,
      ...this.asReceived(first + reject.record, reject.message),
    }));
    return { ...decoded, lines, rejects };
  }

  private lineAt(start: number): number {
    return start === 0 ? 0 : this.ends.indexOf(start) + 1;
  }

  /** A tombstone's line has only its key and metadata. The decoder fills in the other columns. */
  private addTombstone(record: RecordCursor): void {
    const { out, tombstoneRule } = this;
    const { offset, timestamp } = record;
    if (!tombstoneRule) return void this.tombstones.push(offset);
    this.envelopes.add(record);
    if (record.keyLength < 0) return this.addRejected(offset, { message: KEYLESS_TOMBSTONE, raw: '' });
    const members = this.metadataFields.key ? '{}' : keyMembersOf(record, tombstoneRule, this.avro);
    if (members === undefined) return this.addRejected(offset, { message: UNUSABLE_KEY, raw: '' });
    const start = out.length;
    out.text(members);
    this.writeMetadataFields(record, start);
    this.tombstoneTimes.set(this.count, timestamp >= 0 && timestamp <= MAX_TIMESTAMP ? timestamp : 0);
    this.endLine(offset);
  }

  /** Adds a line that the decoder will reject. */
  private addRejected(offset: number, rejection: Rejection): void {
    this.rejections.set(this.count, rejection);
    this.out.text('0');
    this.endLine(offset);
  }

  private asReceived(line: number, message: string): Partial<Rejection> | undefined {
    const { ends, withBreaks } = this;
    if (this.rejections.has(line)) return this.rejections.get(line);
    if (this.tombstoneTimes.has(line))
      return { message: `it is a tombstone whose key (keyColumn) or metadata does not fit: ${message}`, raw: '' };
    // The end is before the value's closing brace.
    const end = this.valueEnds[line] ?? (withBreaks && ends[line] - 2);
    if (end === undefined) return undefined;
    const start = this.valueStarts[line] ?? (ends[line - 1] ?? 0) + 1;
    return { raw: `{${toUtf8((withBreaks ?? this.out.data).subarray(start, end))}}` };
  }

  private endLine(offset: number): void {
    this.out.byte(SPACE);
    this.offsets.push(offset);
    this.ends.push(this.out.length);
  }

  /** Writes the value from its opening to its closing brace. If it is no JSON object, gives the reason instead. */
  private writeValue(record: RecordCursor): string | undefined {
    const { data, view, valueStart, headersStart: valueEnd } = record;
    if (valueEnd - valueStart > MAX_RECORD_BYTES)
      return 'its value is longer than 16 MB, which is the limit. Only its start is kept here';
    // In Protobuf, a message whose fields all have their defaults is empty.
    if (this.decode) return writeDecoded(this.out, this.decode, data.subarray(valueStart, valueEnd));
    if (valueStart === valueEnd) return 'its value is empty';
    if (this.avro) return this.avro.toJson(avroFrameOf(record, 'value'), this.out);
    let start = skipBom(data, valueStart);
    let end = valueEnd;
    while (start < end && data[start] <= SPACE) start++;
    while (start < end && data[end - 1] <= SPACE) end--;
    if (end - start < 2 || data[start] !== OPEN_OBJECT)
      return schemaIdOf(avroFrameOf(record, 'value')) === undefined
        ? 'it is not a JSON object'
        : "it is not JSON, and names a schema as Avro in Confluent's format does: give schemaRegistry (--schema-registry)";
    if (data[end - 1] !== CLOSE_OBJECT) return 'it is not valid JSON: it is cut short';
    this.out.copy(view, start, end);
    return undefined;
  }

  /** The last member of a name wins, so metadata goes after the value's members, and a binary key before them. */
  private writeMetadataFields(record: RecordCursor, start: number): void {
    const { out } = this;
    const key = record.keyLength < 0 ? undefined : this.metadataFields.key;
    const isText = key && hasTextKey(record) && !isSerializedNumber(out.data, start, out.length, record);
    if (key && !isText) this.writeKeyFirst(record, key, start);
    this.valueEnds[this.count] = --out.length;
    if (key && isText) {
      this.writeName(key.member);
      writeString(out, record.data, record.view, record.keyStart, record.keyStart + record.keyLength);
    }
    for (const [member, of] of this.metadataFields.fields) {
      const value = of(record, this.partition);
      if (value === null) continue;
      this.writeName(member);
      if (typeof value === 'object') writeString(out, value, viewOf(value), 0, value.length);
      // The only strings here are times, topic names and base64, which need no escapes.
      else out.text(typeof value === 'number' ? String(value) : `"${value}"`);
    }
    out.byte(CLOSE_OBJECT);
  }

  private writeName(member: DataView): void {
    const { out } = this;
    let last = out.length - 1;
    while (out.data[last] <= SPACE) last--;
    if (out.data[last] !== OPEN_OBJECT) out.byte(COMMA);
    out.copy(member, 0, member.byteLength);
  }

  /** Puts the key before the members of the value at `start`, where it counts only if they lack its field. */
  private writeKeyFirst(record: RecordCursor, { name, member }: KeyField, start: number): void {
    const { out } = this;
    const members = Buffer.from(out.data.subarray(start + 1, out.length));
    // A member with a dotted name would win over the nested field, wherever it stands.
    if (name.includes('.') && hasField(`{${members}`, name)) return;
    out.length = start + 1;
    this.writeName(member);
    const decoded = this.avro?.keyToJson(avroFrameOf(record, 'key'));
    if (decoded) out.bytes(decoded);
    else writeString(out, record.data, record.view, record.keyStart, record.keyStart + record.keyLength);
    if (members.find((byte) => byte > SPACE) !== CLOSE_OBJECT) out.byte(COMMA);
    this.valueStarts[this.count] = out.length;
    out.bytes(members);
  }
}
