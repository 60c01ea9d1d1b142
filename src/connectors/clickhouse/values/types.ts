import type { Field, FieldType } from '../../../columns/batch.js';
import { unquote } from '../sql.js';

/** Turns a value's text into the JSON that a column reads. Undefined for a value that the column would change. */
export type Converter = (text: string) => string | undefined;

/** A column's type without its wrappers. `Decimal(9, 2)` has the name `Decimal` and two arguments. */
export interface ColumnType {
  readonly name: string;
  readonly args: readonly string[];
  readonly isNullable: boolean;
}

const NATURAL_TYPES: Record<FieldType, string> = {
  string: 'String',
  json: 'String',
  boolean: 'Bool',
  int: 'Int64',
  bigint: 'Int64',
  double: 'Float64',
  timestamp: "DateTime64(6, 'UTC')",
};

const ALIASES = new Map([
  ['Point', 'Tuple(Float64, Float64)'],
  ['Ring', 'Array(Point)'],
  ['LineString', 'Array(Point)'],
  ['Polygon', 'Array(Ring)'],
  ['MultiLineString', 'Array(Ring)'],
  ['MultiPolygon', 'Array(Polygon)'],
]);
const WRAPPERS = new Set(['Nullable', 'LowCardinality', 'SimpleAggregateFunction']);

function narrowerType(logical: Field['logical']): string | undefined {
  if (logical?.kind === 'decimal') return `Decimal(${logical.precision}, ${logical.scale})`;
  if (logical?.kind !== 'timestamp') return logical?.kind === 'date' ? 'Date32' : undefined;
  return logical.unit === 'day' ? 'Date32' : logical.unit === 'ns' ? "DateTime64(9, 'UTC')" : undefined;
}

/** The column type that holds a field's values. */
export function naturalType({ type, logical, nullable }: Field): string {
  const name = narrowerType(logical) ?? NATURAL_TYPES[type];
  return nullable ? `Nullable(${name})` : name;
}

/** Splits the inside of the outermost brackets of a type or of JSON, at the top-level `separators`. */
export function splitMembers(text: string, separators = ','): string[] {
  const members: string[] = [];
  let start = 1;
  let depth = 0;
  for (let i = 1; i < text.length - 1; i++) {
    const char = text[i];
    if ('"\'`'.includes(char)) {
      for (i++; i < text.length && text[i] !== char; i++) if (text[i] === '\\') i++;
    } else if ('([{'.includes(char)) depth++;
    else if (')]}'.includes(char)) depth--;
    else if (depth === 0 && separators.includes(char)) {
      members.push(text.slice(start, i).trim());
      start = i + 1;
    }
  }
  const last = text.slice(start, -1).trim();
  return last === '' ? members : [...members, last];
}

export function parseType(text: string): ColumnType {
  const name = text.split('(', 1)[0];
  const args = splitMembers(text.slice(name.length));
  if (name === 'Nested') return parseType(`Array(Tuple(${args.join(', ')}))`);
  const inner = name === 'QBit' ? `Array(${args[0]})` : WRAPPERS.has(name) ? args.at(-1) : ALIASES.get(name);
  if (inner === undefined) return { name, args, isNullable: name === 'Variant' || name === 'Dynamic' };
  return name === 'Nullable' ? { ...parseType(inner), isNullable: true } : parseType(inner);
}

/** Parses a member such as `price Decimal(9, 2)`. Undefined for one without a name. */
export function namedMember(member: string): [name: string, type: string] | undefined {
  const match = /^(`(?:\\.|[^`\\])*`|[\w.]+) (\w.*)$/s.exec(member);
  return match ? [unquote(match[1]), match[2]] : undefined;
}
