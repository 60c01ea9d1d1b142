// The fields that come from a message's envelope: `$topic`, `$topic.0` and so on for its levels, and `$timestamp`.
import { type ByteWriter, viewOf } from '../../base/bytes.js';
import type { InputSchema } from '../../contracts/source.js';
import type { SchemaInferrer } from '../../formats/inference/schema-inferrer.js';
import { writeString } from '../reading/write-string.js';
import type { MessageCursor } from './messages.js';

export const TOPIC = '$topic';
export const TIMESTAMP = '$timestamp';
const LEVEL = /^\$topic\.(0|[1-9]\d*)$/;
const SLASH = 0x2f;

export interface MetadataField {
  readonly name: string;
  /** The name as JSON, with the colon. */
  readonly member: DataView;
  write(out: ByteWriter, message: MessageCursor): void;
}

/** Makes an inferred `$timestamp` a time, unless the user has given it a type, or a pattern that it would not fit. */
export function withArrivalType(schema: InputSchema): InputSchema {
  if (schema.kind === 'declared' || schema.comparesRows || schema.time.format !== undefined) return schema;
  if (schema.types.some(([name]) => name === TIMESTAMP)) return schema;
  return { ...schema, types: [...schema.types, [TIMESTAMP, { type: 'timestamp' }]] };
}

/** Inferred rows always have the topic. They have the time too, unless they are compared whole: no two would be equal. */
export function metadataFieldsOf(schema: InputSchema, { wanted, timeNames }: SchemaInferrer): MetadataField[] {
  const isInferred = schema.kind === 'inferred';
  const always = isInferred ? [TOPIC, ...(schema.comparesRows ? [] : [TIMESTAMP])] : [];
  return [...new Set([...always, ...wanted])].flatMap((name) => {
    const write = writerOf(name, isInferred || timeNames.includes(name));
    return write ? { name, member: viewOf(Buffer.from(`"${name}":`)), write } : [];
  });
}

function writerOf(name: string, isTime: boolean): MetadataField['write'] | undefined {
  if (name === TOPIC)
    return (out, { data, view, topicStart, topicEnd }) => writeString(out, data, view, topicStart, topicEnd);
  if (name === TIMESTAMP) return timeWriter(isTime);
  const [, level] = LEVEL.exec(name) ?? [];
  return level === undefined ? undefined : (out, message) => writeLevel(out, message, Number(level));
}

/** As a number, a time would be read by the column's unit. Many messages share a millisecond, so its text is kept. */
function timeWriter(isTime: boolean): MetadataField['write'] {
  let last = Number.NaN;
  let text = viewOf(Buffer.alloc(0));
  return (out, { time }) => {
    if (time !== last) text = viewOf(Buffer.from(JSON.stringify(isTime ? new Date(time) : time)));
    last = time;
    out.copy(text, 0, text.byteLength);
  };
}

function writeLevel(out: ByteWriter, { data, view, topicStart, topicEnd }: MessageCursor, level: number): void {
  for (let start = topicStart, at = start, passed = 0; at <= topicEnd; at++) {
    if (at < topicEnd && data[at] !== SLASH) continue;
    if (passed++ === level) return writeString(out, data, view, start, at);
    start = at + 1;
  }
  out.text('null');
}
