// The schemas that unions and joins give.
import type { ColumnType, Schema } from '../columns/schema.js';
import type { Name } from './types.js';

type ValueOf<Column extends ColumnType> = NonNullable<Column['phantom']>['value'];
type TypeOf<Column extends ColumnType> = NonNullable<Column['phantom']>['type'];
type Or<Column extends ColumnType, Other> = ColumnType<ValueOf<Column> | Other, TypeOf<Column>>;

/** The columns of `O` that have the type of `Column`. */
type NamesLike<O extends Schema, Column extends ColumnType> = {
  [Other in Name<O>]: TypeOf<O[Other]> extends TypeOf<Column> ? Other : never;
}[Name<O>];

/** The columns that both schemas have, with one type. */
type SharedName<S extends Schema, O extends Schema> = {
  [Column in Name<S>]: Column extends NamesLike<O, S[Column]> ? Column : never;
}[Name<S>];

/** Requires a property that cannot exist for each column that differs. Its name is the message that the compiler shows. */
export type WithColumnsOf<S extends Schema, O extends Schema> = {
  [Column in Exclude<
    Name<S> | Name<O>,
    SharedName<S, O>
  > as `Column ${Column} must be in both streams, with one type`]: never;
};

/** The columns of `S`, with the values that they have in any of `Others` too. */
export type Widened<S extends Schema, Others extends Schema> = {
  [Column in keyof S]: Or<S[Column], ValueOf<Others[Column & keyof Others]>>;
};

export type JoinOn<S extends Schema, O extends Schema> =
  | SharedName<S, O>
  | readonly [SharedName<S, O>, ...SharedName<S, O>[]]
  | { readonly [Column in Name<S>]?: NamesLike<O, S[Column]> };

/** Refuses a pair whose left column is unknown, which a constraint alone would let pass. */
export type KnownColumns<On, S extends Schema> = On extends string | readonly unknown[]
  ? unknown
  : { readonly [Column in Exclude<keyof On, keyof S>]: never };

/** The right column of each left column of the key. */
type Pairs<On> = On extends string
  ? { [Column in On]: Column }
  : On extends readonly (infer Names extends string)[]
    ? { [Column in Names]: Column }
    : On;

type LeftColumn<S extends Schema, O extends Schema, Key, Type, Column extends keyof S> = Type extends 'right' | 'full'
  ? Column extends keyof Key
    ? Type extends 'full'
      ? Or<S[Column], ValueOf<O[Key[Column] & keyof O]>>
      : O[Key[Column] & keyof O]
    : Or<S[Column], null>
  : S[Column];

type RightColumns<S extends Schema, O extends Schema, Key, Type, Prefix extends string> = {
  [Column in Exclude<Name<O>, Key[keyof Key]> as Column extends keyof S ? `${Prefix}${Column}` : Column]: Type extends
    | 'left'
    | 'full'
    ? Or<O[Column], null>
    : O[Column];
};

type Flat<Columns> = { [Column in keyof Columns]: Columns[Column] extends ColumnType ? Columns[Column] : never };

export type Joined<S extends Schema, O extends Schema, On, Type, Prefix extends string> = [Type] extends ['semi']
  ? S
  : Flat<
      { [Column in keyof S]: LeftColumn<S, O, Pairs<On>, Type, Column> } & RightColumns<S, O, Pairs<On>, Type, Prefix>
    >;
