import { decimalText, digitsOf } from '../../base/decimals.js';
import { MillraceError } from '../../base/errors.js';
import { invalidOption } from '../../base/options.js';
import { quote } from '../../base/text.js';
import {
  type Column,
  type ColumnBatch,
  columnNamed,
  type Field,
  type FieldType,
  fieldNamed,
} from '../../columns/batch.js';
import { MAX_PRECISION, typeName } from '../../columns/logical-types.js';
import { TextReader } from '../../columns/row-reader.js';

export type AggregateKind = 'count' | 'sum' | 'avg' | 'min' | 'max' | 'first' | 'last';

/** One column of a window's result. */
export interface Aggregate<
  Kind extends AggregateKind = AggregateKind,
  Column extends string | undefined = string | undefined,
> {
  readonly kind: Kind;
  readonly column: Column;
}

/** The number of rows, or of those in which `column` is not null. */
export function count<Column extends string | undefined = undefined>(
  column?: Column,
): Aggregate<'count', NoInfer<Column>> {
  return { kind: 'count', column: column as Column };
}

const aggregateOf =
  <Kind extends AggregateKind>(kind: Kind) =>
  <Column extends string>(column: Column): Aggregate<Kind, Column> => ({ kind, column });

/** `sum`, `avg`, `min` and `max` skip nulls, and are null if all values are. */
export const sum = aggregateOf('sum');
export const avg = aggregateOf('avg');
export const min = aggregateOf('min');
export const max = aggregateOf('max');
/** `first` and `last` go by event time, with ties in order of arrival. */
export const first = aggregateOf('first');
export const last = aggregateOf('last');

type Scalar = number | bigint | string | boolean;
type Timed = [time: number, value: Scalar | null];

/** How an aggregate is computed. Its running total is stored in state as plain data, and starts as null. */
interface Fold<Total> {
  start(value: Scalar | null, time: number): Total | null;
  /** `later` arrived after `earlier`. */
  merge(earlier: Total, later: Total): Total;
  finish(total: Total | null): unknown;
}

/** As in Spark: NaN is above every number, and text is in the order of its UTF-8. */
function isBelow(a: Scalar, b: Scalar): boolean {
  if (typeof a === 'string') return Buffer.compare(Buffer.from(a), Buffer.from(b as string)) < 0;
  return a < b || (Number.isNaN(b) && !Number.isNaN(a));
}

const add = (a: Scalar, b: Scalar): Scalar => (a as number) + (b as number);
const identity = <T>(value: T): T => value;
const withTime = (value: Scalar | null, time: number): Timed => [time, value];

const FOLDS: Record<AggregateKind, Fold<unknown>> = {
  count: {
    start: (value) => (value === null ? null : 1),
    merge: add,
    finish: (total) => total ?? 0,
  } satisfies Fold<Scalar>,
  sum: { start: identity, merge: add, finish: identity } satisfies Fold<Scalar>,
  min: { start: identity, merge: (a, b) => (isBelow(b, a) ? b : a), finish: identity } satisfies Fold<Scalar>,
  max: { start: identity, merge: (a, b) => (isBelow(a, b) ? b : a), finish: identity } satisfies Fold<Scalar>,
  avg: {
    start: (value) => (value === null ? null : [Number(value), 1]),
    merge: (a, b) => [a[0] + b[0], a[1] + b[1]],
    finish: (total) => total && total[0] / total[1],
  } satisfies Fold<[number, number]>,
  first: {
    start: withTime,
    merge: (a, b) => (b[0] < a[0] ? b : a),
    finish: (total) => total?.[1],
  } satisfies Fold<Timed>,
  last: {
    start: withTime,
    merge: (a, b) => (b[0] < a[0] ? a : b),
    finish: (total) => total?.[1],
  } satisfies Fold<Timed>,
};

/** A total of `int` values becomes a bigint where a double would round it. */
const EXACT_SUM: Fold<number | bigint> = {
  start: (value) => value as number | null,
  merge: (a, b) =>
    typeof a === 'number' && typeof b === 'number' && Number.isSafeInteger(a + b) ? a + b : BigInt(a) + BigInt(b),
  finish: identity,
};

/** The total of a decimal column is stored as text. */
function decimalFold(kind: AggregateKind, scale: number): Fold<unknown> {
  const merges: Partial<Record<AggregateKind, (a: string, b: string) => string>> = {
    sum: (a, b) => decimalText(digitsOf(a) + digitsOf(b), scale),
    min: (a, b) => (digitsOf(b) < digitsOf(a) ? b : a),
    max: (a, b) => (digitsOf(a) < digitsOf(b) ? b : a),
  };
  return { ...FOLDS[kind], merge: merges[kind] ?? FOLDS[kind].merge };
}

function foldOf(aggregate: NamedAggregate): Fold<unknown> {
  const { logical } = aggregate.field;
  if (logical?.kind === 'decimal') return decimalFold(aggregate.kind, logical.scale);
  return isSumOfInts(aggregate) ? EXACT_SUM : FOLDS[aggregate.kind];
}

type Loop = (total: unknown, values: Float64Array, order: Uint32Array, from: number, to: number) => unknown;

function addUp(first: number, values: Float64Array, order: Uint32Array, from: number, to: number): number {
  let total = first;
  for (let i = from; i < to; i++) total += values[order[i]];
  return total;
}

const addUpExactly: Loop = (first, values, order, from, to) => {
  let i = from;
  let total = (first as number | bigint | null) ?? 0;
  if (typeof total === 'number')
    for (; i < to && Math.abs(total + values[order[i]]) <= Number.MAX_SAFE_INTEGER; i++) total += values[order[i]];
  for (; i < to; i++) total = EXACT_SUM.merge(total, values[order[i]]);
  return total;
};

function extreme(sign: 1 | -1): Loop {
  return (total, values, order, from, to) => {
    let best = (total as number | null) ?? values[order[from]];
    for (let i = from; i < to; i++) {
      const value = values[order[i]];
      // A NaN is above every number.
      if (sign * value > sign * best || Number.isNaN(sign > 0 ? value : best)) best = value;
    }
    return best;
  };
}

/** Fast versions of `FOLDS` for one or more doubles without nulls. They make no call or allocation for a row. */
const LOOPS: Partial<Record<AggregateKind, Loop>> = {
  count: (total, _, __, from, to) => ((total as number | null) ?? 0) + to - from,
  // Sums start at minus zero, the only number whose addition changes no other.
  sum: (total, values, order, from, to) => addUp((total as number | null) ?? -0, values, order, from, to),
  avg(total, values, order, from, to) {
    const [sum, count] = (total as [number, number] | null) ?? [-0, 0];
    return [addUp(sum, values, order, from, to), count + to - from];
  },
  min: extreme(-1),
  max: extreme(1),
};

const NUMBERS: readonly FieldType[] = ['int', 'bigint', 'double'];

export interface NamedAggregate extends Aggregate {
  readonly field: Field;
  /** The bits that a sum of bigints has to fit, 64 by default. With Infinity, the result is text. */
  readonly bits?: number;
}

const isSumOfInts = ({ kind, field }: NamedAggregate): boolean => kind === 'sum' && field.type === 'int';

export function nameAggregate(name: string, aggregate: Aggregate, fields: readonly Field[]): NamedAggregate {
  if (!Object.hasOwn(FOLDS, aggregate?.kind))
    throw invalidOption(`The aggregate ${quote(name)}`, aggregate, "one such as count() or max('tmp')");
  const { kind, column } = aggregate;
  const input = kind === 'count' && column === undefined ? undefined : fieldNamed(fields, column as string, kind);
  if (!input || kind === 'count') return { kind, column, field: { name, type: 'int', nullable: false } };
  const { type, nullable, logical } = input;
  if (logical?.kind === 'decimal' && kind === 'sum')
    return { kind, column, field: { name, type, nullable, logical: { ...logical, precision: MAX_PRECISION } } };
  const remedy =
    logical?.kind === 'decimal' ? ' Take its sum and its count, or make a double of it with withColumns.' : '';
  const fits =
    kind === 'sum' || kind === 'avg' ? NUMBERS.includes(type) : type !== 'json' || kind === 'first' || kind === 'last';
  if (!fits)
    throw new MillraceError(
      'INVALID_OPTION',
      `${kind} cannot be taken of column ${quote(input.name)}, which is ${typeName(input)}.${remedy}`,
    );
  return {
    kind,
    column,
    field: { name, type: kind === 'avg' ? 'double' : type, nullable, ...(logical && { logical }) },
  };
}

export type Totals = unknown[];

export class Aggregator {
  private readonly folds: readonly Fold<unknown>[];
  private readonly cells: readonly ((row: number) => Scalar | null)[];
  private readonly loops: readonly (readonly [Loop, Float64Array] | undefined)[];

  constructor(aggregates: readonly NamedAggregate[], batch: ColumnBatch) {
    this.folds = aggregates.map(foldOf);
    this.cells = aggregates.map(({ column }) => (column === undefined ? () => true : cellsOf(batch, column)));
    this.loops = aggregates.map((aggregate) => {
      const { kind, column } = aggregate;
      const loop = isSumOfInts(aggregate) ? addUpExactly : LOOPS[kind];
      const { values, valid }: Partial<Column> =
        column === undefined ? { values: new Float64Array(0) } : columnNamed(batch, column);
      return loop && values instanceof Float64Array && !valid ? [loop, values] : undefined;
    });
  }

  empty(): Totals {
    return this.folds.map(() => null);
  }

  /** Adds the rows `order[from]` to `order[to - 1]` one by one, so that rounding does not depend on batch sizes. */
  add(totals: Totals, times: Float64Array, order: Uint32Array, from: number, to: number): void {
    for (let column = 0; column < totals.length; column++) {
      const fold = this.folds[column];
      const cell = this.cells[column];
      const loop = this.loops[column];
      let total = totals[column];
      if (loop && to > from) total = loop[0](total, loop[1], order, from, to);
      else for (let i = from; i < to; i++) total = merge(fold, total, fold.start(cell(order[i]), times[order[i]]));
      totals[column] = total;
    }
  }

  merge(earlier: Totals, later: Totals): Totals {
    return this.folds.map((fold, column) => merge(fold, earlier[column], later[column]));
  }
}

export function finishTotal({ kind }: Aggregate, total: unknown): unknown {
  return FOLDS[kind].finish(total);
}

function merge(fold: Fold<unknown>, earlier: unknown, later: unknown): unknown {
  return earlier === null || later === null ? (earlier ?? later) : fold.merge(earlier, later);
}

/** Gives a function that reads a cell. JSON is read as its text. */
function cellsOf(batch: ColumnBatch, name: string): (row: number) => Scalar | null {
  const column = columnNamed(batch, name);
  const { values, valid, kind } = column;
  const text = column.kind === 'text' ? new TextReader(column.dictionary, batch.length) : undefined;
  return (row) => {
    if (valid?.[row] === 0) return null;
    return text ? text.read(values[row] as number) : kind === 'bool' ? values[row] === 1 : values[row];
  };
}
