// Expressions are closures over a batch's columns. No text of the script or of the data ever becomes code.
import { messageOf } from '../../base/errors.js';
import { type ColumnBatch, columnNamed, emptyBatch } from '../../columns/batch.js';
import { TextReader } from '../../columns/row-reader.js';
import type { Zone } from '../../formats/values/zone.js';
import { SqlError } from '../syntax/tokens.js';
import { castOf } from '../values/casts.js';
import type { SqlType } from '../values/types.js';
import { commonType, typeText, type Value } from '../values/types.js';

export type Evaluator = (row: number) => Value;

export interface Expression {
  readonly type: SqlType;
  readonly at: number;
  /** `clock` is the batch's. */
  bind(batch: ColumnBatch, clock: number): Evaluator;
  /** Its value, if no row changes that. */
  readonly constant?: Value;
  /** The batch's column, if it is no more than that. */
  readonly field?: string;
  /** Where `field` or `constant` does not say what it is. See meaning.ts. */
  readonly digest?: string;
  /** Whether it is the time that has the watermark, or the time of processing. */
  readonly clock?: 'event' | 'processing';
  /** Whether it is a bound of a window. */
  readonly bound?: { readonly part: 'start' | 'end' | 'time'; readonly window: GroupWindow };
  /** Of a ROW_NUMBER: its place. Only the first rows are there, so it has to be filtered to 1. */
  readonly rankAt?: number;
}

/** Windows of `size` that start `every` so often, or sessions with a gap of `size`. */
export interface GroupWindow {
  readonly size: number;
  readonly slide: number | undefined;
  readonly digest: string;
  /** Whether they are of the time that has the watermark. */
  readonly clock: 'event' | undefined;
}

/** A call that is being compiled. */
export interface CallBinding {
  readonly name: string;
  readonly at: number;
  readonly args: readonly Expression[];
  /** The session's, unless that is UTC. */
  readonly zone: Zone | undefined;
}

export type Functions = Readonly<Record<string, (call: CallBinding) => Expression>>;

export function constant(type: SqlType, value: Value, at: number): Expression {
  return { type, at, constant: value, bind: () => () => value };
}

export function fieldExpression(field: string, type: SqlType, at: number): Expression {
  const bind = (batch: ColumnBatch): Evaluator => {
    const column = columnNamed(batch, field);
    const { values, valid } = column;
    const text = column.kind === 'text' ? new TextReader(column.dictionary, batch.length) : undefined;
    let read: Evaluator = (row) => values[row];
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
  make: (readers: Evaluator[]) => Evaluator,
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
      throw new SqlError(at, messageOf(error));
    }
  });
}

export function cast(from: Expression, to: SqlType, zone: Zone | undefined, at = from.at): Expression {
  if (typeText(from.type) === typeText(to)) return from;
  const convert = castOf(from.type, to, zone);
  if (!convert) throw new SqlError(at, `${typeText(from.type)} cannot be cast to ${typeText(to)}.`);
  return strict(to, at, [from], convert);
}

/** All in the type that they have in common. With `readsText`, a text literal takes the type of the others. */
export function unify(
  { name, at, zone }: Omit<CallBinding, 'args'>,
  all: readonly Expression[],
  readsText = false,
): Expression[] {
  const isLiteral = (each: Expression): boolean => readsText && typeof each.constant === 'string';
  const typed = all.every(isLiteral) ? all : all.filter((each) => !isLiteral(each));
  const type = typed.reduce((a, { type: b }) => {
    const common = commonType(a, b);
    if (!common) throw new SqlError(at, `${name} cannot mix ${typeText(a)} and ${typeText(b)}. CAST one of them.`);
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
export function argumentsOf({ name, at, args }: CallBinding, min: number, max = min): readonly Expression[] {
  if (args.length >= min && args.length <= max) return args;
  const wanted = max === min ? `${min}` : Number.isFinite(max) ? `${min} to ${max}` : `at least ${min}`;
  throw new SqlError(at, `${name} takes ${wanted} argument${max === 1 ? '' : 's'}, and has ${args.length}.`);
}

/** Checks the arguments against these types, of which those from `least` on may be left out. */
export function typedArguments(call: CallBinding, types: readonly SqlType[], min = types.length): Expression[] {
  return argumentsOf(call, min, types.length).map((arg, i) => {
    if (commonType(arg.type, types[i])) return cast(arg, types[i], call.zone);
    throw new SqlError(
      arg.at,
      `argument ${i + 1} of ${call.name} must be ${types[i].kind}, but is ${typeText(arg.type)}. CAST it.`,
    );
  });
}

/** A strict function with one signature. */
export function scalar(
  result: SqlType,
  types: readonly SqlType[],
  compute: (...values: never[]) => Value,
  min = types.length,
): Functions[string] {
  return (call) => strict(result, call.at, typedArguments(call, types, min), compute);
}

export function literalOf({ name }: CallBinding, arg: Expression): Value {
  if (arg.constant === undefined || arg.constant === null)
    throw new SqlError(arg.at, `this argument of ${name} must be a literal.`);
  return arg.constant;
}
