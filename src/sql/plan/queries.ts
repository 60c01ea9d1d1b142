import { suggest } from '../../base/names.js';
import { quote } from '../../base/text.js';
import { compile } from '../expressions/compile.js';
import { constant, type Expression, unify } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { From, FromItem, Join, Name, Query, Select, SqlNode, TableRef, Values, View } from '../syntax/tree.js';
import { constantRows } from '../tables/memory.js';
import { INT } from '../values/types.js';
import { planDistinct } from './deduplication.js';
import { allOf, compileCondition, conjunctsOf, planFilter } from './filter.js';
import { planJoin, takeConditions } from './joins/join.js';
import { clockOf } from './joins/table-join.js';
import type { Relation, Settings } from './relation.js';
import { columnOf, emptyScope, scopeOf } from './scope.js';
import { planSelect } from './select.js';
import { planUnionAll } from './union.js';
import { planWindows } from './windows.js';

/** The tables and views by name. Each is planned anew for each job, since the settings may have changed. */
export type Catalog = ReadonlyMap<string, Planner>;
type Planner = (settings: Settings, depth: number) => Relation;

export interface PlannerContext {
  readonly catalog: Catalog;
  readonly settings: Settings;
  /** How many views, subqueries and joins enclose the query. */
  readonly depth: number;
}

const MAX_DEPTH = 100;
const MAX_NAMES = 1000;
// Stands for the one row that all SELECTs without a FROM read.
const NO_TABLE = {};

export function planRelation(query: Query, context: PlannerContext): Relation {
  const { settings } = context;
  if (query.kind === 'values') return planValues(query, settings);
  if (query.kind === 'with')
    return planRelation(query.query, { ...context, catalog: query.views.reduce(withView, context.catalog) });
  if (query.kind === 'select') return planSelectFrom(query, context);
  const inputs = query.inputs.map((input) => planRelation(input, context));
  const all = planUnionAll(inputs, query.at);
  return query.isDistinct ? planDistinct(all, query.at, 'UNION without ALL') : all;
}

function planSelectFrom(query: Select, context: PlannerContext): Relation {
  const { from, where, at } = query;
  const { settings } = context;
  if (!from) {
    const oneRow = settings.job.once(NO_TABLE, '', () =>
      constantRows([{ name: 'one', type: INT }], [[constant(INT, 1, at)]], settings),
    );
    return planSelect({ ...oneRow, settings, columns: [] }, query);
  }
  if (from.kind === 'item') return planSelect(planItem(from, context), query);
  const conditions = new Set(conjunctsOf(where));
  const input = planJoined(from, conditions, context);
  // A name that an early join has taken for its own may be a later table's too, which is a fault.
  if (where) compileCondition(where, scopeOf(input));
  return planSelect(input, { ...query, where: allOf([...conditions]) });
}

/** Each condition of `where` is applied as early as it can be, and is then removed from that set. */
function planJoined(from: From, where: Set<SqlNode>, outer: PlannerContext): Relation {
  const context = deeper(outer, from.at);
  if (from.kind === 'item') {
    const relation = planItem(from, context);
    return planFilter(relation, allOf(takeConditions(where, relation)));
  }
  const { type, right } = from;
  // WHERE has to see the nulls that stand for a missing side, so it cannot go into one that may be missing.
  const whereFor = (side: Join['type']): Set<SqlNode> => (type === 'inner' || type === side ? where : new Set());
  const left = planJoined(from.left, whereFor('left'), context);
  if (right.kind === 'join' || !right.asOf)
    return planJoin(from, [left, planJoined(right, whereFor('right'), context)], where);
  const time = compile(right.asOf, scopeOf(left));
  const settings = { ...context.settings, asOf: clockOf(time, left) };
  return planJoin(from, [left, planItem({ ...right, asOf: undefined }, { ...context, settings })], where, time);
}

function planItem({ source, asOf, alias, columns: names }: FromItem, context: PlannerContext): Relation {
  if (asOf) throw unsupported(asOf.at, 'FOR SYSTEM_TIME AS OF anywhere but on the right side of a JOIN');
  const relation = renameColumns(planTableRef(source, context), names);
  const table = alias ?? (source.kind === 'table' ? source.name.text : undefined);
  return { ...relation, columns: relation.columns.map(({ name, expression }) => ({ name, expression, table })) };
}

function deeper(context: PlannerContext, at: number): PlannerContext {
  if (context.depth <= MAX_DEPTH) return { ...context, depth: context.depth + 1 };
  throw new SqlError(at, `views, subqueries and joins are more than ${MAX_DEPTH} deep here, which is the limit.`);
}

/** Returns a new catalog, since a view keeps the catalog that it was defined in. */
export function withEntry(catalog: Catalog, { text, at }: Name, plan: Planner): Catalog {
  if (catalog.size >= MAX_NAMES)
    throw new SqlError(at, `there are more than ${MAX_NAMES} tables and views, which is the limit.`);
  return new Map(catalog).set(text, plan);
}

export function withView(catalog: Catalog, { name, query, columns }: View): Catalog {
  return withEntry(catalog, name, (settings, depth) => {
    const { job, asOf = '' } = settings;
    const plan = (): Relation => renameColumns(planRelation(query, { catalog, settings, depth }), columns);
    return job.once(query, asOf, () => job.within(name.text, plan));
  });
}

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

function planTableRef(from: TableRef, context: PlannerContext): Relation {
  const { catalog, settings, depth } = context;
  if (from.kind === 'query') return planRelation(from.query, { ...context, depth: depth + 1 });
  if (from.kind === 'windows') {
    const input = planTableRef(from.input, context);
    const column = ({ text, at }: Name): Expression => ({ ...columnOf(input, { name: text }, at), at });
    const [time, ...partition] = [from.time, ...from.partition].map(column);
    const sizes = from.sizes.map((node) => compile(node, emptyScope(settings)));
    return planWindows(input, from.name, time, sizes, partition);
  }
  const { text, at } = from.name;
  const plan = catalog.get(text);
  if (!plan) throw new SqlError(at, `there is no table or view ${quote(text)}.${suggest(text, [...catalog.keys()])}`);
  return plan(settings, deeper(context, at).depth);
}
