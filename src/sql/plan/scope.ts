// How the names in a query find the columns of its FROM.
import { suggest } from '../../base/names.js';
import { listOf, quote } from '../../base/text.js';
import type { Scope } from '../expressions/compile.js';
import type { Expression } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { SqlNode } from '../syntax/tree.js';
import type { NamedExpression, Relation, Settings } from './relation.js';

type ColumnName = { readonly name: string; readonly table?: string };
type Columns = Pick<Relation, 'columns'>;

export const emptyScope = ({ zone }: Pick<Settings, 'zone'>): Scope => ({ zone, resolve: () => undefined });

/** The columns of `table.*`, or of `*`. */
export function columnsOf({ columns }: Columns, table: string | undefined): NamedExpression[] {
  return columns.filter((column) => (table === undefined ? !column.needsTable : column.table === table));
}

export function findColumns(relation: Columns, { name, table }: ColumnName): NamedExpression[] {
  return columnsOf(relation, table).filter((column) => column.name === name);
}

export function checkTable(relation: Columns, table: string | undefined, at: number): void {
  if (table !== undefined && columnsOf(relation, table).length === 0)
    throw new SqlError(at, `there is no table ${quote(table)} here.`);
}

export function columnOf(relation: Columns, wanted: ColumnName, at: number): Expression {
  const { name, table } = wanted;
  const [found, other] = findColumns(relation, wanted);
  if (other) {
    const isOfTwoTables = found.table !== undefined && found.table !== other.table;
    const remedy = isOfTwoTables ? `Say which, as in ${found.table}.${name}.` : 'Give one another name with AS.';
    throw new SqlError(at, `there are two columns ${quote(name)}. ${remedy}`);
  }
  if (found) return found.expression;
  checkTable(relation, table, at);
  const names = [...new Set(columnsOf(relation, table).map((column) => column.name))];
  throw new SqlError(at, `there is no column ${quote(name)}.${suggest(name, names)} The columns are ${listOf(names)}.`);
}

/** Only GROUP BY may name a session's bounds, since they are unknown before it. */
export function scopeOf(relation: Pick<Relation, 'columns' | 'settings' | 'session'>, isGroupBy = false): Scope {
  return {
    zone: relation.settings.zone,
    resolve(node) {
      if (node.kind !== 'column') return undefined;
      const found = columnOf(relation, node, node.at);
      if (relation.session && found.bound && !isGroupBy)
        throw unsupported(node.at, 'A bound of a SESSION before its GROUP BY');
      return found;
    },
  };
}

function columnNamesIn(node: SqlNode): ColumnName[] {
  return node.kind === 'call' ? node.args.flatMap(columnNamesIn) : node.kind === 'column' ? [node] : [];
}

/** Whether each name in the expression means one column of the relation. So it is for a constant too. */
export function isWithin(relation: Columns, node: SqlNode): boolean {
  return columnNamesIn(node).every((name) => findColumns(relation, name).length === 1);
}
