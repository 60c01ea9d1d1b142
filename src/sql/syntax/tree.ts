// A script as it is written. Each `at` is a place in its text.
import type { SqlType } from '../values/types.js';

export interface Name {
  readonly text: string;
  readonly at: number;
}

export interface Ordering {
  readonly by: Node;
  readonly descends: boolean;
  readonly nullsFirst: boolean;
}

export interface Over {
  readonly partition: readonly Node[];
  readonly order: readonly Ordering[];
}

/** Operators are calls too, under their symbols or keywords. */
export type Call = {
  readonly kind: 'call';
  readonly at: number;
  readonly name: string;
  readonly args: readonly Node[];
  /** What a cast gives. */
  readonly type?: SqlType;
  /** A window, or its name. */
  readonly over?: Over | Name;
};

export type Node =
  | Call
  | { readonly kind: 'column'; readonly at: number; readonly name: string; readonly table?: string }
  | { readonly kind: 'number' | 'string'; readonly at: number; readonly text: string }
  | { readonly kind: 'constant'; readonly at: number; readonly value: boolean | null }
  | { readonly kind: 'interval'; readonly at: number; readonly amount: number; readonly unit: 'millis' | 'months' };

/** A `*`, or one column. */
export type Item = { readonly at: number } & (
  | { readonly star: true; readonly table?: string }
  | { readonly star?: false; readonly node: Node; readonly alias?: string }
);

export type From =
  | { readonly kind: 'table'; readonly name: Name }
  | { readonly kind: 'query'; readonly query: Query }
  | {
      readonly kind: 'windows';
      readonly name: Name;
      readonly input: From;
      readonly partition: readonly Name[];
      readonly time: Name;
      readonly sizes: readonly Node[];
    };

export interface Select {
  readonly kind: 'select';
  readonly at: number;
  readonly isDistinct: boolean;
  readonly items: readonly Item[];
  readonly from?: { readonly source: From; readonly alias?: string; readonly columns?: readonly Name[] };
  readonly where?: Node;
  readonly groupBy?: readonly Node[];
  readonly having?: Node;
  readonly windows: ReadonlyMap<string, Over>;
  readonly qualify?: Node;
}

export type Values = { readonly kind: 'values'; readonly at: number; readonly rows: (readonly Node[])[] };

export type View = { readonly name: Name; readonly columns?: readonly Name[]; readonly query: Query };

export type Query =
  | Select
  | Values
  | { readonly kind: 'with'; readonly at: number; readonly views: readonly View[]; readonly query: Query };

export type ColumnDefinition = { readonly name: Name } & (
  | { readonly kind: 'physical'; readonly type: SqlType; readonly nullable: boolean }
  | { readonly kind: 'metadata'; readonly type: SqlType; readonly key: Name; readonly isVirtual: boolean }
  | { readonly kind: 'computed'; readonly node: Node }
);

export type Option = { readonly key: Name; readonly value: Name };

export interface TableDefinition {
  readonly name: Name;
  readonly columns: readonly ColumnDefinition[];
  readonly watermark?: { readonly column: Name; readonly node: Node };
  readonly primaryKey?: readonly Name[];
  /** Absent for a table in memory. */
  readonly options?: readonly Option[];
}

export type Statement =
  | ({ readonly kind: 'table'; readonly ifAbsent: boolean } & TableDefinition)
  | ({ readonly kind: 'view'; readonly ifAbsent: boolean } & View)
  | { readonly kind: 'drop'; readonly name: Name; readonly ifPresent: boolean }
  | ({ readonly kind: 'set' } & Option)
  | { readonly kind: 'insert'; readonly table: Name; readonly columns?: readonly Name[]; readonly query: Query }
  | { readonly kind: 'query'; readonly query: Query };
