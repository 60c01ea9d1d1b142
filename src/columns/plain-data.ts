import { type ByteReader, ByteWriter } from '../base/bytes.js';
import { MillraceError } from '../base/errors.js';
import { MAX_NESTING } from '../base/limits.js';

// The tags of "Tagged values" in docs/stored-format.md. Keys and state in checkpoints hold them: never renumber.
export const NULL = 0;
export const NUMBER = 1;
export const STRING = 2;
const BIGINT = 3;
export const FALSE = 4;
export const TRUE = 5;
export const UNDEFINED = 6;
const UTF16 = 7;
const DATE = 8;
const BYTES = 9;
const BUFFER = 10;
const ARRAY = 11;
export const OBJECT = 12;
const BARE_OBJECT = 13;
const MAP = 14;
const SET = 15;

class NotPlainError extends Error {
  path = '';
}

function writeText(out: ByteWriter, tag: number, text: string): void {
  out.byte(tag);
  out.varint(Buffer.byteLength(text));
  out.text(text);
}

function writeBytes(out: ByteWriter, tag: number, bytes: Uint8Array): void {
  out.byte(tag);
  out.varint(bytes.length);
  out.bytes(bytes);
}

function write(out: ByteWriter, value: unknown, depth: number): void {
  if (typeof value === 'number') {
    out.byte(NUMBER);
    out.float64(value);
  } else if (typeof value === 'string') {
    // UTF-8 would replace half of a surrogate pair.
    if (value.isWellFormed()) writeText(out, STRING, value);
    else writeBytes(out, UTF16, Buffer.from(value, 'utf16le'));
  } else if (typeof value === 'boolean') out.byte(value ? TRUE : FALSE);
  else if (typeof value === 'bigint') writeText(out, BIGINT, String(value));
  else if (value === null) out.byte(NULL);
  else if (value === undefined) out.byte(UNDEFINED);
  else if (typeof value === 'object') writeObject(out, value, depth + 1);
  else throw new NotPlainError(`a ${typeof value}`);
}

function writeObject(out: ByteWriter, value: object, depth: number): void {
  if (depth > MAX_NESTING) throw new NotPlainError(`circular, or nested more than ${MAX_NESTING} deep`);
  const prototype: unknown = Object.getPrototypeOf(value);
  if (prototype === Object.prototype || prototype === null) {
    if (Object.getOwnPropertySymbols(value).length > 0) throw new NotPlainError('an object with a symbol as a key');
    writeMembers(out, prototype ? OBJECT : BARE_OBJECT, Object.entries(value), depth);
  } else if (prototype === Map.prototype) writeMembers(out, MAP, [...(value as Map<unknown, unknown>)], depth);
  else if (prototype === Array.prototype) writeItems(out, ARRAY, value as unknown[], depth);
  else if (prototype === Set.prototype) writeItems(out, SET, [...(value as Set<unknown>)], depth);
  else if (prototype === Uint8Array.prototype) writeBytes(out, BYTES, value as Uint8Array);
  else if (prototype === Buffer.prototype) writeBytes(out, BUFFER, value as Buffer);
  else if (prototype === Date.prototype) {
    out.byte(DATE);
    out.float64((value as Date).getTime());
  } else throw new NotPlainError(`an instance of ${value.constructor?.name || 'a class'}`);
}

function writeItems(out: ByteWriter, tag: number, items: readonly unknown[], depth: number): void {
  out.byte(tag);
  out.varint(items.length);
  for (let i = 0; i < items.length; i++) writeChild(out, i, items[i], depth);
}

function writeMembers(out: ByteWriter, tag: number, members: readonly [unknown, unknown][], depth: number): void {
  out.byte(tag);
  out.varint(members.length);
  for (const [key, member] of members) {
    write(out, key, depth);
    writeChild(out, key, member, depth);
  }
}

function writeChild(out: ByteWriter, key: unknown, child: unknown, depth: number): void {
  try {
    write(out, child, depth);
  } catch (error) {
    if (error instanceof NotPlainError)
      error.path = (typeof key === 'string' ? `.${key}` : `[${Number(key)}]`) + error.path;
    throw error;
  }
}

/** Writes plain data, and refuses anything that `readValue` would give back different. */
export function writeValue(out: ByteWriter, value: unknown): void {
  try {
    write(out, value, 0);
  } catch (error) {
    if (!(error instanceof NotPlainError)) throw error;
    throw new MillraceError(
      'INVALID_STATE',
      `state${error.path.slice(0, 80)} is ${error.message}, which would come back different after a restart. ` +
        'Keep plain data: primitives, bigint, Date, Uint8Array, arrays, plain objects, Map and Set.',
    );
  }
}

const scratch = new ByteWriter();

export function checkPlain(value: unknown): void {
  scratch.length = 0;
  writeValue(scratch, value);
}

function readText(input: ByteReader, encoding: BufferEncoding): string {
  return input.data.toString(encoding, input.skip(input.varint()), input.at);
}

function readBytes(input: ByteReader): Uint8Array {
  return input.data.subarray(input.skip(input.varint()), input.at);
}

function readItems(input: ByteReader): unknown[] {
  const items: unknown[] = [];
  for (let left = input.varint(); left > 0; left--) items.push(readValue(input));
  return items;
}

function readMembers(input: ByteReader): [string, unknown][] {
  const members: [string, unknown][] = [];
  for (let left = input.varint(); left > 0; left--) members.push([readValue(input) as string, readValue(input)]);
  return members;
}

export function readValue(input: ByteReader): unknown {
  const tag = input.byte();
  switch (tag) {
    case NULL:
      return null;
    case NUMBER:
      return input.float64();
    case STRING:
      return readText(input, 'utf8');
    case BIGINT:
      return BigInt(readText(input, 'latin1'));
    case FALSE:
    case TRUE:
      return tag === TRUE;
    case UNDEFINED:
      return undefined;
    case UTF16:
      return readText(input, 'utf16le');
    case DATE:
      return new Date(input.float64());
    case BYTES:
      return new Uint8Array(readBytes(input));
    case BUFFER:
      return Buffer.from(readBytes(input));
    case ARRAY:
      return readItems(input);
    case SET:
      return new Set(readItems(input));
    case OBJECT:
      return Object.fromEntries(readMembers(input));
    case BARE_OBJECT:
      return Object.setPrototypeOf(Object.fromEntries(readMembers(input)), null);
    case MAP:
      return new Map(readMembers(input));
    default:
      throw new MillraceError(
        'CHECKPOINT_DAMAGED',
        `A stored value has the unknown type ${tag}. Restore the checkpoint from a backup.`,
      );
  }
}
