import type { Row, Schema } from '../columns/schema.js';

export type Name<S extends Schema> = keyof S & string;

export type TimestampName<S extends Schema> = {
  [Column in Name<S>]: NonNullable<S[Column]['phantom']>['type'] extends 'timestamp' ? Column : never;
}[Name<S>];

/** A row of `S` that has no other column: TypeScript would let a returned object have more. */
export type Exactly<Returned, S extends Schema> = Returned & { [Column in Exclude<keyof Returned, keyof S>]: never };

export type Merged<S extends Schema, Added extends Schema> = {
  [Column in keyof S | keyof Added]: Column extends keyof Added
    ? Added[Column]
    : Column extends keyof S
      ? S[Column]
      : never;
};

/** The value of one column, or an array for any other number of them. */
export type KeyOf<S extends Schema, Columns extends readonly Name<S>[]> = Columns extends readonly [
  infer Only extends Name<S>,
]
  ? Row<S>[Only]
  : { -readonly [I in keyof Columns]: Row<S>[Columns[I] & keyof S] };
