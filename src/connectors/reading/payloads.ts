// What the sources of messages share: the option `decode`, and how a payload is kept when it is rejected.
import { type ByteWriter, bufferOf } from '../../base/bytes.js';
import { MillraceError, messageOf } from '../../base/errors.js';
import { stringifyExactly } from '../../base/json.js';
import { MAX_NESTING, MAX_RECORD_BYTES } from '../../base/limits.js';
import { checkFunction } from '../../base/options.js';
import { describe } from '../../base/text.js';

export type Decode = (bytes: Buffer) => object;

/** Of a payload that is past the limit, a rejected row keeps this much. */
export const SHOWN_BYTES = 2 ** 16;
/** The end of the reason for a rejected row whose `raw` is not the payload's own text. */
export const IN_BASE64 = '. Its bytes are kept in base64';

const MAX_REASON_LENGTH = 500;

/** A 64-bit integer of the package `long`, which protobufjs and others give. */
interface Long {
  readonly __isLong__: true;
  readonly low: number;
  readonly high: number;
  readonly unsigned: boolean;
}

/** An async function would have every message rejected. */
export function checkDecodeFunction(decode: Decode): void {
  checkFunction('decode', decode);
  if (Object.prototype.toString.call(decode) === '[object AsyncFunction]')
    throw new MillraceError(
      'INVALID_OPTION',
      'decode must not be async. Load what it needs first, and return the row itself.',
    );
}

/** Writes what `decode` makes of a payload, as a JSON object. If it makes none, gives the reason and writes nothing. */
export function writeDecoded(out: ByteWriter, decode: Decode, payload: Uint8Array): string | undefined {
  let text: string;
  try {
    // A copy, since the function may change or keep its bytes, and these are still to be logged.
    const row: unknown = decode(Buffer.from(payload));
    if (row instanceof Promise) {
      row.catch(() => undefined);
      return 'decode returned a promise, and must return the row itself';
    }
    const plain = toPlain(row, MAX_NESTING);
    if (typeof plain !== 'object' || plain === null || Array.isArray(plain))
      return `decode returned ${Array.isArray(plain) ? 'a list' : describe(plain)}, and must return an object`;
    text = stringifyExactly(plain, String) as string;
  } catch (error) {
    return `decode failed: ${messageOf(error).slice(0, MAX_REASON_LENGTH).replace(/\.$/, '')}`;
  }
  if (text.length > MAX_RECORD_BYTES / 3 && Buffer.byteLength(text) > MAX_RECORD_BYTES)
    return 'decode returned a row that is longer than 16 MB as JSON, which is the limit';
  out.text(text);
  return undefined;
}

/** Turns what decoding libraries give into values that JSON holds without loss. Bytes become base64, as Avro's do. */
function toPlain(value: unknown, levels: number): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (levels === 0) throw new Error(`its row is circular, or nested more than ${MAX_NESTING} deep, which is the limit`);
  if (value instanceof Uint8Array) return bufferOf(value).toString('base64');
  if (value instanceof ArrayBuffer) return Buffer.from(value).toString('base64');
  if (isLong(value)) return bigintOf(value);
  const inner = (item: unknown): unknown => toPlain(item, levels - 1);
  if (value instanceof Map) return Object.fromEntries(Array.from(value, ([name, item]) => [String(name), inner(item)]));
  if (Symbol.iterator in value) return Array.from(value as Iterable<unknown>, inner);
  const { toJSON } = value as { toJSON?: unknown };
  if (typeof toJSON === 'function' && !isProtobufMessage(value)) return inner(toJSON.call(value));
  const members: [string, unknown][] = [];
  // Inherited members count: a Protobuf field that is zero is not sent, and its message has it only in its prototype.
  for (const name in value) {
    const member = (value as Record<string, unknown>)[name];
    if (typeof member !== 'function' && name !== '$type')
      members.push([name, isUnsetChoice(value, name) ? null : inner(member)]);
  }
  return Object.fromEntries(members);
}

function isLong(value: object): value is Long {
  return '__isLong__' in value && value.__isLong__ === true;
}

function bigintOf({ low, high, unsigned }: Long): bigint {
  return (BigInt(unsigned ? high >>> 0 : high) << 32n) + BigInt(low >>> 0);
}

/** A message of protobufjs, whose own `toJSON` would leave out the fields that are zero. */
function isProtobufMessage({ constructor: type }: object): boolean {
  return typeof type === 'function' && 'toObject' in type && 'decode' in type;
}

/** A member of a `oneof` that was not chosen. protobufjs shows it as zero, though a chosen zero is sent. */
function isUnsetChoice(message: object, name: string): boolean {
  const { $type } = message as { $type?: { fields?: Record<string, { partOf?: unknown } | undefined> } };
  return Boolean($type?.fields?.[name]?.partOf) && !Object.hasOwn(message, name);
}
