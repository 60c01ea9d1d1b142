// Expressions are closures over a batch's columns. No text of the script or of the data ever becomes code.
import { messageOf } from '../../base/errors.js';
import { type ColumnBatch, columnNamed, emptyBatch } from '../../columns/batch.js';
import { TextReader } from '../../columns/row-reader.js';
import type { Zone } from '../../formats/values/zone.js';
import { SqlFault } from '../syntax/tokens.js';
import { castOf } from '../values/casts.js';
import type { SqlType } from '../values/types.js';
import { commonType, typeText, type Value } from '../values/types.js';

export type Reader = (row: number) => Value;

export interface Expression {
  readonly type: SqlType;
  readonly at: number;
  /** `clock` is the batch's. */
  bind(batch: ColumnBatch, clock: number): Reader;
  /** Its value, if no row changes that. */
  readonly constant?: Value;
  /** The batch's column, if it is no more than that. */
  readonly field?: string;
  /** Where `field` or `constant` does not say what it is. See meaning.ts. */
  readonly meaning?: string;
  /** Whether it is the time that has the watermark, or the time of processing. */
  readonly clock?: 'event' | 'processing';
  /** Whether it is a bound of a window. */
  readonly bound?: { readonly part: 'start' | 'end' | 'time'; readonly window: Windowing };
  /** Of a ROW_NUMBER: its place. Only the first rows are there, so it has to be filtered to 1. */
  readonly rankAt?: number;
}

/** Windows of `size` that start `every` so often, or sessions with a gap of `size`. */
export interface Windowing {
  readonly size: number;
  readonly every: number | undefined;
  readonly meaning: string;
  /** Whether they are of the time that has the watermark. */
  readonly clock: 'event' | undefined;
}

/** A call that is being compiled. */
export interface Site {
  readonly name: string;
  readonly at: number;
  readonly args: readonly Expression[];
  /** The session's, unless that is UTC. */
  readonly zone: Zone | undefined;
}

export type Functions = Readonly<Record<string, (site: Site) => Expression>>;

export function constant(type: SqlType, value: Value, at: number): Expression {
  return { type, at, constant: value, bind: () => () => value };
}

export function fieldExpression(field: string, type: SqlType, at: number): Expression {
  const bind = (batch: ColumnBatch): Reader => {
    const column = columnNamed(batch, field);
    const { values, valid } = column;
    const text = column.kind === 'text' ? new TextReader(column.dictionary, batch.length) : undefined;
    let read: Reader = (row) => values[row];
    if (text && type.kind === 'DECIMAL') read = (row) => BigInt(text.read(values[row] as number).replace('.', ''));
    else if (text) read = (row) => text.read(values[row] as number);
    else if (column.kind === 'bool') read = (row) => values[row] === 1;
    return valid ? (row) => (valid[row] === 0 ? null : read(row)) : read;
  };
  return { type, at, field, bind };
}

/** Worked out now if its arguments are constant. A fault then waits for a row that reaches it. */
export function combine(
  type: SqlType,
  at: number,
  args: readonly Expression[],
  make: (readers: Reader[]) => Reader,
): Expression {
  const bind: Expression['bind'] = (batch, clock) => make(args.map((arg) => arg.bind(batch, clock)));
  try {
    if (args.every((arg) => arg.constant !== undefined)) return constant(type, bind(emptyBatch([]), 0)(0), at);
  } catch {}
  return { type, at, bind };
}

/** A function that is null where any argument is. */
export function strict(
  type: SqlType,
  at: number,
  args: readonly Expression[],
  compute: (...values: never[]) => Value,
): Expression {
  return combine(type, at, args, (readers) => (row) => {
    const values = readers.map((read) => read(row));
    try {
      return values.includes(null) ? null : compute(...(values as never[]));
    } catch (error) {
      throw new SqlFault(at, messageOf(error));
    }
  });
}

export function cast(from: Expression, to: SqlType, zone: Zone | undefined, at = from.at): Expression {
  if (typeText(from.type) === typeText(to)) return from;
  const convert = castOf(from.type, to, zone);
  if (!convert) throw new SqlFault(at, `${typeText(from.type)} cannot be cast to ${typeText(to)}.`);
  return strict(to, at, [from], convert);
}

/** All in the type that they have in common. With `readsText`, a text literal takes the type of the others. */
export function unify(
  { name, at, zone }: Omit<Site, 'args'>,
  all: readonly Expression[],
  readsText = false,
): Expression[] {
  const isLiteral = (each: Expression): boolean => readsText && typeof each.constant === 'string';
  const typed = all.every(isLiteral) ? all : all.filter((each) => !isLiteral(each));
  const type = typed.reduce((a, { type: b }) => {
    const common = commonType(a, b);
    if (!common) throw new SqlFault(at, `${name} cannot mix ${typeText(a)} and ${typeText(b)}. CAST one of them.`);
    return common;
  }, typed[0].type);
  const target =
    type.kind === 'NULL'
      ? (all.find(isLiteral)?.type ?? type)
      : 'precision' in type && type.kind !== 'DECIMAL' && typed.length < all.length
        ? { ...type, precision: 6 }
        : type;
  return all.map((each) => cast(each, target, zone));
}

/** Checks the number of arguments. */
export function argumentsOf({ name, at, args }: Site, least: number, most = least): readonly Expression[] {
  if (args.length >= least && args.length <= most) return args;
  const wanted = most === least ? `${least}` : Number.isFinite(most) ? `${least} to ${most}` : `at least ${least}`;
  throw new SqlFault(at, `${name} takes ${wanted} argument${most === 1 ? '' : 's'}, and has ${args.length}.`);
}

/** Checks the arguments against these types, of which those from `least` on may be left out. */
export function typedArguments(site: Site, types: readonly SqlType[], least = types.length): Expression[] {
  return argumentsOf(site, least, types.length).map((arg, i) => {
    if (commonType(arg.type, types[i])) return cast(arg, types[i], site.zone);
    throw new SqlFault(
      arg.at,
      `argument ${i + 1} of ${site.name} must be ${types[i].kind}, but is ${typeText(arg.type)}. CAST it.`,
    );
  });
}

/** A strict function with one signature. */
export function simple(
  result: SqlType,
  types: readonly SqlType[],
  compute: (...values: never[]) => Value,
  least = types.length,
): Functions[string] {
  return (site) => strict(result, site.at, typedArguments(site, types, least), compute);
}

export function literalOf({ name }: Site, arg: Expression): Value {
  if (arg.constant === undefined || arg.constant === null)
    throw new SqlFault(arg.at, `this argument of ${name} must be a literal.`);
  return arg.constant;
}
