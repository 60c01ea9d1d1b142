import { isoText } from '../../base/time.js';
import type { Field, FieldType } from '../../columns/batch.js';
import { hasDigits, numberConverterFor } from './numbers.js';

/** Turns a cell's text into the JSON that a column reads. Undefined for a value that the column cannot hold. */
export type Convert = (text: string) => string | undefined;

const NATURAL_TYPES: Record<FieldType, string> = {
  string: 'String',
  json: 'String',
  boolean: 'Bool',
  int: 'Int64',
  bigint: 'Int64',
  double: 'Float64',
  timestamp: "DateTime64(6, 'UTC')",
};

/** The column type that holds every value of a field. */
export function naturalType({ type, nullable }: Field): string {
  return nullable ? `Nullable(${NATURAL_TYPES[type]})` : NATURAL_TYPES[type];
}

export function holdsNull(type: string): boolean {
  return /^(LowCardinality\(|SimpleAggregateFunction\(\w+, )*(Nullable|Variant|Dynamic)\b/.test(type);
}

function withoutWrappers(type: string): string {
  const inner = type.match(/^(?:Nullable\(|LowCardinality\(|SimpleAggregateFunction\(\w+, )(.*)\)$/s)?.[1];
  return inner === undefined ? type : withoutWrappers(inner);
}

const quoted = (text: string): string => JSON.stringify(text);

const BOOLEANS = new Set(['true', 'false', '1', '0']);
const UUID = /^([\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|[\da-f]{32})$/i;
const ESCAPES: Record<string, string> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', 0: '\0' };

/** Takes a member's name, or else its number, as the server does. */
function toEnum(type: string): Convert {
  const members = [...type.matchAll(/'((?:\\.|[^'\\])*)' = (-?\d+)/gs)];
  const numbers = new Map(members.map(([, , number]) => [number, number]));
  for (const [, name, number] of members)
    numbers.set(
      name.replace(/\\(.)/gs, (_, mark: string) => ESCAPES[mark] ?? mark),
      number,
    );
  return (text) => numbers.get(text);
}

/** The server would move a time that is out of range to the range's end, in silence. */
function toTime(type: string): Convert {
  // ISO times sort as text, and those with a sign before the year sort first.
  const [start, end] = timeRange(type).map((time) => isoText(time).slice(0, -1));
  const length = { Date: 10, Date32: 10, DateTime: 19 }[type.replace(/\(.*/s, '')];
  const suffix = length === 19 ? 'Z' : '';
  return (text) => (text >= start && text < end ? `"${text.slice(0, length)}${suffix}"` : undefined);
}

function timeRange(type: string): [start: number, end: number] {
  if (type === 'Date') return [0, Date.UTC(2149, 5, 7)];
  if (type.startsWith('DateTime64(9')) return [Date.UTC(1900, 0), Date.UTC(2262, 3, 11, 23, 47, 16)];
  return /^Date(32|Time64)/.test(type) ? [Date.UTC(1900, 0), Date.UTC(2300, 0)] : [0, 2 ** 32 * 1000];
}

function toJson({ type }: Field): Convert {
  if (type === 'string' || type === 'timestamp') return quoted;
  return type === 'double' ? (text) => (hasDigits(text) ? text : quoted(text)) : (text) => text;
}

/**
 * Undefined if such a column takes no value of the field. Values are checked here, before the commit, since after it
 * the server would refuse a whole block for one of them. Rarer types are left to the server.
 */
export function converterFor(field: Field, columnType: string): Convert | undefined {
  const type = withoutWrappers(columnType);
  if (type === 'String') return quoted;
  const width = type.match(/^FixedString\((\d+)/)?.[1];
  if (width) return (text) => (Buffer.byteLength(text) <= Number(width) ? quoted(text) : undefined);

  const json = toJson(field);
  const opening = /^(Array|Nested)\(/.test(type) ? '[' : /^(Map|JSON)\b/.test(type) ? '{' : undefined;
  if (opening)
    return field.type === 'json'
      ? (text) => (text.startsWith(opening) || text === 'null' ? text : undefined)
      : undefined;
  if (field.type === 'timestamp')
    return type.startsWith('Date') ? toTime(type) : /^(Dynamic|Variant)/.test(type) ? json : undefined;

  if (type === 'Bool') return (text) => (BOOLEANS.has(text) ? text : undefined);
  if (type === 'UUID') return (text) => (UUID.test(text) ? quoted(text) : undefined);
  if (type.startsWith('Enum')) return toEnum(type);
  return numberConverterFor(field, type) ?? json;
}
