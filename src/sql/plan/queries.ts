import { suggest } from '../../base/names.js';
import { quote } from '../../base/text.js';
import { compile, type Scope } from '../expressions/compile.js';
import { constant, type Expression, unify } from '../expressions/expression.js';
import { SqlError } from '../syntax/tokens.js';
import type { Name, Query, TableRef, Values, View } from '../syntax/tree.js';
import { constantRows } from '../tables/memory.js';
import { INT } from '../values/types.js';
import { columnOf, type Relation, type Settings } from './relation.js';
import { planSelect } from './select.js';
import { planWindows } from './windows.js';

/** The tables and views by name. Each is planned anew for each use, since the settings may have changed. */
export type Catalog = ReadonlyMap<string, Planner>;
type Planner = (settings: Settings, depth: number) => Relation;

interface PlannerContext {
  readonly catalog: Catalog;
  readonly settings: Settings;
  /** How many views and subqueries enclose the query. */
  readonly depth: number;
}

const MAX_VIEW_DEPTH = 100;
const MAX_NAMES = 1000;

export function planRelation(query: Query, context: PlannerContext): Relation {
  const { settings } = context;
  if (query.kind === 'values') return planValues(query, settings);
  if (query.kind === 'with')
    return planRelation(query.query, { ...context, catalog: query.views.reduce(withView, context.catalog) });
  const { from, at } = query;
  if (!from) {
    const oneRow = constantRows([{ name: 'one', type: INT }], [[constant(INT, 1, at)]], settings);
    return planSelect({ ...oneRow, columns: [] }, query, undefined);
  }
  const input = renameColumns(planFrom(from.source, context), from.columns);
  return planSelect(input, query, from.alias ?? (from.source.kind === 'table' ? from.source.name.text : undefined));
}

/** Returns a new catalog, since a view keeps the catalog that it was defined in. */
export function withEntry(catalog: Catalog, { text, at }: Name, plan: Planner): Catalog {
  if (catalog.size >= MAX_NAMES)
    throw new SqlError(at, `there are more than ${MAX_NAMES} tables and views, which is the limit.`);
  return new Map(catalog).set(text, plan);
}

export function withView(catalog: Catalog, { name, query, columns }: View): Catalog {
  return withEntry(catalog, name, (settings, depth) =>
    renameColumns(planRelation(query, { catalog, settings, depth }), columns),
  );
}

export const emptyScope = ({ zone }: Settings): Scope => ({ zone, resolve: () => undefined });

export function rowsOf({ rows }: Values, settings: Settings, width = rows[0].length): Expression[][] {
  return rows.map((row) => {
    if (row.length !== width) throw new SqlError(row[0].at, `this row has ${row.length} values, and needs ${width}.`);
    return row.map((node) => compile(node, emptyScope(settings)));
  });
}

function planValues(query: Values, settings: Settings): Relation {
  const transpose = (table: Expression[][]): Expression[][] => table[0].map((_, i) => table.map((line) => line[i]));
  const call = { name: 'VALUES', at: query.at, zone: settings.zone };
  const columns = transpose(rowsOf(query, settings)).map((column) => unify(call, column));
  const types = columns.map(([{ type }], i) => ({ name: `EXPR$${i}`, type }));
  return constantRows(types, transpose(columns), settings);
}

function renameColumns(relation: Relation, names: readonly Name[] | undefined): Relation {
  if (!names) return relation;
  if (names.length !== relation.columns.length)
    throw new SqlError(names[0].at, `there are ${names.length} names for ${relation.columns.length} columns.`);
  return { ...relation, columns: relation.columns.map(({ expression }, i) => ({ name: names[i].text, expression })) };
}

function planFrom(from: TableRef, context: PlannerContext): Relation {
  const { catalog, settings, depth } = context;
  if (from.kind === 'query') return planRelation(from.query, { ...context, depth: depth + 1 });
  if (from.kind === 'windows') {
    const input = planFrom(from.input, context);
    const column = ({ text, at }: Name): Expression => ({ ...columnOf(input, text, at), at });
    const [time, ...partition] = [from.time, ...from.partition].map(column);
    const sizes = from.sizes.map((node) => compile(node, emptyScope(settings)));
    return planWindows(input, from.name, time, sizes, partition);
  }
  const { text, at } = from.name;
  const plan = catalog.get(text);
  if (!plan) throw new SqlError(at, `there is no table or view ${quote(text)}.${suggest(text, [...catalog.keys()])}`);
  if (depth > MAX_VIEW_DEPTH)
    throw new SqlError(at, `views and subqueries are more than ${MAX_VIEW_DEPTH} deep here, which is the limit.`);
  return plan(settings, depth + 1);
}
