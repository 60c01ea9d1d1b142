// Expressions are closures over a batch's columns. No text of the script or of the data ever becomes code.
import { digitsOf } from '../../base/decimals.js';
import { messageOf } from '../../base/errors.js';
import { type ColumnBatch, columnNamed, emptyBatch } from '../../columns/batch.js';
import { TextReader } from '../../columns/row-reader.js';
import type { Zone } from '../../formats/values/zone.js';
import { SqlError } from '../syntax/tokens.js';
import { castOf } from '../values/casts.js';
import { commonType, type SqlType, typeText, type Value } from '../values/types.js';

export type Evaluator = (row: number) => Value;

/** A function of values that are not null. Its caller has cast the arguments to the types that it declares. */
type Compute = (...values: never[]) => Value;

export interface Expression {
  readonly type: SqlType;
  readonly at: number;
  /** Gives the evaluator for one batch, whose processing time is `clock`. */
  bind(batch: ColumnBatch, clock: number): Evaluator;
  /** The expression's value, if it is the same for every row. */
  readonly constant?: Value;
  /** The name of a field of the batch, if the expression only reads that field. */
  readonly field?: string;
  /** Needed where neither `field` nor `constant` identifies the expression. See digest.ts. */
  readonly digest?: string;
  /** Set for a time attribute, in Flink's words: the column that has the watermark, or PROCTIME(). */
  readonly clock?: 'event' | 'processing';
  /** Set for window_start, window_end and window_time. */
  readonly bound?: { readonly part: 'start' | 'end' | 'time'; readonly window: GroupWindow };
  /** Set for a ROW_NUMBER, to its offset in the script. Only first rows are kept, so it has to be filtered to 1. */
  readonly rankAt?: number;
}

/** Windows of `size` that start every `slide`. Without a slide, sessions with a gap of `size`. */
export interface GroupWindow {
  readonly size: number;
  readonly slide: number | undefined;
  readonly digest: string;
  /** Set if the windows are over the column that has the watermark. */
  readonly clock: 'event' | undefined;
}

/** A call with its compiled arguments. */
export interface CallBinding {
  readonly name: string;
  readonly at: number;
  readonly args: readonly Expression[];
  /** The session's time zone. Undefined for UTC. */
  readonly zone: Zone | undefined;
}

/** Checks a call's arguments, and makes its expression. */
export type SqlFunction = (call: CallBinding) => Expression;

export function constant(type: SqlType, value: Value, at: number): Expression {
  return { type, at, constant: value, bind: () => () => value };
}

export function fieldExpression(field: string, type: SqlType, at: number): Expression {
  const bind = (batch: ColumnBatch): Evaluator => {
    const column = columnNamed(batch, field);
    const { values, valid } = column;
    const text = column.kind === 'text' ? new TextReader(column.dictionary, batch.length) : undefined;
    let read: Evaluator = (row) => values[row];
    if (text && type.kind === 'DECIMAL') read = (row) => digitsOf(text.read(values[row] as number));
    else if (text) read = (row) => text.read(values[row] as number);
    else if (column.kind === 'bool') read = (row) => values[row] === 1;
    return valid ? (row) => (valid[row] === 0 ? null : read(row)) : read;
  };
  return { type, at, field, bind };
}

/** Makes an expression of others, and folds constants. An error in folding is left to the first row that meets it. */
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
export function strict(type: SqlType, at: number, args: readonly Expression[], compute: Compute): Expression {
  return combine(type, at, args, (readers) => (row) => {
    const values = readers.map((read) => read(row));
    try {
      return values.includes(null) ? null : compute(...(values as never[]));
    } catch (error) {
      throw new SqlError(at, messageOf(error));
    }
  });
}

/** `value` where the condition is true, and `otherwise` where it is false or null. */
export function onlyIf(
  condition: Expression,
  value: Expression,
  otherwise = constant(value.type, null, value.at),
): Expression {
  return combine(value.type, value.at, [condition, value, otherwise], ([holds, read, readOther]) => {
    return (row) => (holds(row) === true ? read(row) : readOther(row));
  });
}

export function cast(from: Expression, to: SqlType, zone: Zone | undefined, at = from.at): Expression {
  if (typeText(from.type) === typeText(to)) return from;
  const convert = castOf(from.type, to, zone);
  if (!convert) throw new SqlError(at, `${typeText(from.type)} cannot be cast to ${typeText(to)}.`);
  return strict(to, at, [from], convert);
}

/** Casts expressions to their common type. With `readsText`, a string literal takes the type of the others. */
export function unify(call: Omit<CallBinding, 'args'>, all: readonly Expression[], readsText = false): Expression[] {
  const { name, at, zone } = call;
  const isLiteral = (arg: Expression): boolean => readsText && typeof arg.constant === 'string';
  const typed = all.every(isLiteral) ? all : all.filter((arg) => !isLiteral(arg));
  let type = typed.reduce((a, { type: b }) => {
    const common = commonType(a, b);
    if (!common) throw new SqlError(at, `${name} cannot mix ${typeText(a)} and ${typeText(b)}. CAST one of them.`);
    return common;
  }, typed[0].type);
  if (type.kind === 'NULL') type = all.find(isLiteral)?.type ?? type;
  // A literal that is read as a timestamp keeps its microseconds.
  else if ('precision' in type && type.kind !== 'DECIMAL' && typed.length < all.length)
    type = { ...type, precision: 6 };
  return all.map((arg) => cast(arg, type, zone));
}

/** Checks the number of arguments. */
export function argumentsOf({ name, at, args }: CallBinding, min: number, max = min): readonly Expression[] {
  if (args.length >= min && args.length <= max) return args;
  const wanted = max === min ? `${min}` : Number.isFinite(max) ? `${min} to ${max}` : `at least ${min}`;
  throw new SqlError(at, `${name} takes ${wanted} argument${max === 1 ? '' : 's'}, and has ${args.length}.`);
}

/** Casts the arguments to these types. The arguments after the first `min` are optional. */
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
export function scalar(result: SqlType, types: readonly SqlType[], compute: Compute, min = types.length): SqlFunction {
  return (call) => strict(result, call.at, typedArguments(call, types, min), compute);
}

export function literalOf({ name }: CallBinding, arg: Expression): Value {
  if (arg.constant === undefined || arg.constant === null)
    throw new SqlError(arg.at, `this argument of ${name} must be a literal.`);
  return arg.constant;
}
