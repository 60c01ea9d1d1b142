import type { ColumnType, Row, Schema } from '../columns/schema.js';
import type { Aggregate } from '../operators/windows/aggregates.js';

export type Name<S extends Schema> = keyof S & string;

type NameOfType<S extends Schema, Type> = {
  [Column in Name<S>]: NonNullable<S[Column]['phantom']>['type'] extends Type ? Column : never;
}[Name<S>];

export type TimestampName<S extends Schema> = NameOfType<S, 'timestamp'>;
export type BooleanName<S extends Schema> = NameOfType<S, 'boolean'>;

/** The input of a stream whose source has a name. Several sources make a union of these. */
export interface NamedInput<SourceName extends string, Value> {
  readonly $source: SourceName;
  readonly $row: Value;
}

/**
 * A row of `S` that has no other column, which TypeScript would allow in a returned object. Each other column requires
 * a property that cannot exist, and whose name is the message that the compiler shows.
 */
export type Exactly<Returned, S extends Schema> = Returned & {
  [Column in Exclude<keyof Returned, keyof S> as [Column, Returned[Column]] extends
    | [PropertyKey, never]
    | [symbol | number, unknown]
    ? Column
    : `Column ${Column & string} is not in the schema. Pass the output schema, or add the column with withColumns`]: never;
};

export type Merged<S extends Schema, Added extends Schema> = {
  [Column in keyof S | keyof Added]: Column extends keyof Added
    ? Added[Column]
    : Column extends keyof S
      ? S[Column]
      : never;
};

/** A key is the value of its one column, or an array for any other number of columns. */
export type KeyOf<S extends Schema, Columns extends readonly Name<S>[]> = Columns extends readonly [
  infer Only extends Name<S>,
]
  ? Row<S>[Only]
  : { -readonly [I in keyof Columns]: Row<S>[Columns[I] & keyof S] };

export type AggregateOf<S extends Schema> =
  | Aggregate<'count', Name<S> | undefined>
  | Aggregate<'sum', NameOfType<S, 'int' | 'bigint' | 'double' | 'decimal'>>
  | Aggregate<'avg', NameOfType<S, 'int' | 'bigint' | 'double'>>
  | Aggregate<'min' | 'max', Exclude<Name<S>, NameOfType<S, 'json'>>>
  | Aggregate<'first' | 'last', Name<S>>;

type ResultOf<S extends Schema, A extends Aggregate> = A['kind'] extends 'count'
  ? ColumnType<number, 'int'>
  : A['kind'] extends 'avg'
    ? ColumnType<number | Extract<Row<S>[A['column'] & keyof S], null>, 'double'>
    : S[A['column'] & keyof S];

export type WindowSchema<S extends Schema, Key extends Name<S>, Aggregates extends Record<string, Aggregate>> = Merged<
  Pick<S, Key> & Record<'windowStart' | 'windowEnd', ColumnType<number, 'timestamp'>>,
  { [Column in keyof Aggregates]: ResultOf<S, Aggregates[Column]> }
>;
