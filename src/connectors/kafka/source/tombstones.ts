import { isUtf8 } from 'node:buffer';
import { MillraceError } from '../../../base/errors.js';
import { quote } from '../../../base/text.js';
import { fieldNamed } from '../../../columns/batch.js';
import type { InputSchema } from '../../../contracts/source.js';
import type { Tombstones } from '../../../formats/decoding/chunk.js';
import type { AvroReader } from '../../avro/reader.js';
import { avroFrameOf } from '../avro-frame.js';
import type { RecordCursor } from '../client/wire/record.js';
import { checkFlagColumn, type KafkaSourceOptions } from '../options.js';
import { hasField } from './record-key.js';

/** How tombstones become rows, for a source with the option `tombstones`. */
export interface TombstoneRule extends Omit<Tombstones, 'timestamps'> {
  /** The input fields of each column that a key's members may fill. */
  readonly keyFields: readonly (readonly string[])[];
}

export const KEYLESS_TOMBSTONE = 'it is a tombstone without a key, so keyColumn cannot say which row it deletes';
export const UNUSABLE_KEY =
  'it is a tombstone whose key fills no column. Name the column that the key holds with keyColumn';

/** Throws if the schema does not fit the option. */
export function tombstoneRuleOf(options: KafkaSourceOptions, schema: InputSchema): TombstoneRule | undefined {
  const { tombstones: flag, keyColumn } = options;
  if (flag === undefined) return undefined;
  if (schema.kind !== 'declared')
    throw new MillraceError('INVALID_OPTION', `tombstones needs a schema that declares ${quote(flag)} as t.boolean().`);
  const { columns, time: eventTime } = schema;
  checkFlagColumn('tombstones', fieldNamed(columns, flag, 'tombstones'), keyColumn);
  const key = columns.find(({ name }) => name === keyColumn);
  if (key && key.from.length > 1)
    throw new MillraceError(
      'INVALID_OPTION',
      `keyColumn names ${quote(key.name)}, which joins several fields, and a tombstone's key can fill only one. Give the key a column of its own.`,
    );
  return { flag, eventTime, keyFields: columns.filter(({ name }) => name !== flag).map(({ from }) => from) };
}

/** A key that is a JSON object or an Avro record, as JSON from brace to brace. Undefined unless it fills a column. */
export function keyMembersOf(
  record: RecordCursor,
  { keyFields }: TombstoneRule,
  avro: AvroReader | undefined,
): string | undefined {
  const key = avro?.keyMembersToJson(avroFrameOf(record, 'key')) ?? (record.key as Buffer);
  const text = isUtf8(key) ? key.toString().trim() : '';
  const members = parseObject(text);
  return keyFields.some((from) => from.every((path) => hasField(members, path))) ? text : undefined;
}

function parseObject(text: string): object | undefined {
  try {
    return text.startsWith('{') ? JSON.parse(text) : undefined;
  } catch {
    return undefined;
  }
}
