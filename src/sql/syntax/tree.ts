// The syntax tree. Here and everywhere in sql/, `at` is an offset in the script's text, for error messages.
import type { SqlType } from '../values/types.js';

/** An identifier, or the text of a string literal. */
export interface Name {
  readonly text: string;
  readonly at: number;
}

/** The window of an OVER. Its terms are syntax, or compiled expressions. */
export interface WindowSpec<Term = SqlNode> {
  readonly partition: readonly Term[];
  readonly order: readonly { readonly by: Term; readonly descends: boolean; readonly nullsFirst: boolean }[];
}

/** As in Calcite, operators are calls too, named by their symbols or keywords. */
export type SqlCall = {
  readonly kind: 'call';
  readonly at: number;
  readonly name: string;
  readonly args: readonly SqlNode[];
  /** The target type of a cast. */
  readonly type?: SqlType;
  /** The window after OVER, or its name. */
  readonly over?: WindowSpec | Name;
};

export type SqlNode =
  | SqlCall
  | { readonly kind: 'column'; readonly at: number; readonly name: string; readonly table?: string }
  | { readonly kind: 'number' | 'string'; readonly at: number; readonly text: string }
  | { readonly kind: 'constant'; readonly at: number; readonly value: boolean | null }
  | { readonly kind: 'interval'; readonly at: number; readonly amount: number; readonly unit: 'millis' | 'months' };

/** A `*`, or one column. */
export type SelectItem = { readonly at: number } & (
  | { readonly star: true; readonly table?: string }
  | { readonly star?: false; readonly node: SqlNode; readonly alias?: string }
);

export type TableRef =
  | { readonly kind: 'table'; readonly name: Name }
  | { readonly kind: 'query'; readonly query: Query }
  | {
      readonly kind: 'windows';
      readonly name: Name;
      readonly input: TableRef;
      readonly partition: readonly Name[];
      readonly time: Name;
      readonly sizes: readonly SqlNode[];
    };

/** One table of a FROM. */
export interface FromItem {
  readonly kind: 'item';
  readonly at: number;
  readonly source: TableRef;
  /** The time after FOR SYSTEM_TIME AS OF. */
  readonly asOf?: SqlNode;
  readonly alias?: string;
  readonly columns?: readonly Name[];
}

/** A comma or a CROSS JOIN is an inner join with neither `on` nor `using`. */
export interface Join {
  readonly kind: 'join';
  readonly at: number;
  readonly type: 'inner' | 'left' | 'right' | 'full';
  readonly left: From;
  readonly right: From;
  readonly on?: SqlNode;
  readonly using?: readonly Name[] | 'natural';
}

export type From = FromItem | Join;

export interface Select {
  readonly kind: 'select';
  readonly at: number;
  readonly isDistinct: boolean;
  readonly items: readonly SelectItem[];
  readonly from?: From;
  readonly where?: SqlNode;
  readonly groupBy?: readonly SqlNode[];
  readonly having?: SqlNode;
  readonly windows: ReadonlyMap<string, WindowSpec>;
  readonly qualify?: SqlNode;
}

export type Values = { readonly kind: 'values'; readonly at: number; readonly rows: (readonly SqlNode[])[] };

export type View = { readonly name: Name; readonly columns?: readonly Name[]; readonly query: Query };

export type Union = {
  readonly kind: 'union';
  readonly at: number;
  readonly isDistinct: boolean;
  readonly inputs: readonly Query[];
};

export type Query =
  | Select
  | Values
  | Union
  | { readonly kind: 'with'; readonly at: number; readonly views: readonly View[]; readonly query: Query };

export type ColumnDefinition = { readonly name: Name } & (
  | { readonly kind: 'physical'; readonly type: SqlType; readonly nullable: boolean }
  | { readonly kind: 'metadata'; readonly type: SqlType; readonly key: Name; readonly isVirtual: boolean }
  | { readonly kind: 'computed'; readonly node: SqlNode }
);

export type Option = { readonly key: Name; readonly value: Name };

export interface TableDefinition {
  readonly name: Name;
  readonly columns: readonly ColumnDefinition[];
  readonly watermark?: { readonly column: Name; readonly node: SqlNode };
  readonly primaryKey?: readonly Name[];
  /** Absent for a table in memory. */
  readonly options?: readonly Option[];
}

export type Insert = {
  readonly kind: 'insert';
  readonly table: Name;
  readonly columns?: readonly Name[];
  readonly query: Query;
};

export type Statement =
  | ({ readonly kind: 'table'; readonly ifNotExists: boolean } & TableDefinition)
  | ({ readonly kind: 'view'; readonly ifNotExists: boolean } & View)
  | { readonly kind: 'drop'; readonly name: Name; readonly ifExists: boolean }
  | ({ readonly kind: 'set' } & Option)
  | Insert
  | { readonly kind: 'statement set'; readonly at: number; readonly inserts: readonly Insert[] }
  | { readonly kind: 'query'; readonly query: Query };
