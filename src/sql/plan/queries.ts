import { suggest } from '../../base/names.js';
import { quote } from '../../base/text.js';
import { compile, type Scope } from '../expressions/compile.js';
import { type Expression, unify } from '../expressions/expression.js';
import { SqlError } from '../syntax/tokens.js';
import type { Name, Query, TableRef, Values } from '../syntax/tree.js';
import { constantRows } from '../tables/memory.js';
import { INT } from '../values/types.js';
import { columnOf, type Relation, type Settings } from './relation.js';
import { select } from './select.js';
import { windowed } from './windows.js';

/** What each name stands for. A table is planned anew each time, since settings may have changed. */
export type Catalog = ReadonlyMap<string, Planner>;
type Planner = (settings: Settings, depth: number) => Relation;

interface PlannerContext {
  readonly catalog: Catalog;
  readonly settings: Settings;
  /** Of views within views. */
  readonly depth: number;
}

const MAX_VIEWS = 100;
const MAX_NAMES = 1000;

export function planRelation(query: Query, context: PlannerContext): Relation {
  if (query.kind === 'values') return values(query, context.settings);
  if (query.kind === 'with') {
    const catalog = query.views.reduce(
      (outer, view) => withView(outer, view.name, view.query, view.columns),
      context.catalog,
    );
    return planRelation(query.query, { ...context, catalog });
  }
  const { from, at } = query;
  if (!from)
    return select(
      {
        ...constantRows(
          [{ name: 'one', type: INT }],
          [[compile({ kind: 'number', at, text: '1' }, emptyScope(context.settings))]],
          context.settings,
        ),
        columns: [],
      },
      query,
      undefined,
    );
  const input = renamed(planFrom(from.source, context), from.columns);
  return select(input, query, from.alias ?? (from.source.kind === 'table' ? from.source.name.text : undefined));
}

/** A copy, since a view keeps the names as they were. */
export function withEntry(catalog: Catalog, { text, at }: Name, plan: Planner): Catalog {
  if (catalog.size >= MAX_NAMES)
    throw new SqlError(at, `there are more than ${MAX_NAMES} tables and views, which is the limit.`);
  return new Map(catalog).set(text, plan);
}

export function withView(catalog: Catalog, name: Name, query: Query, columns: readonly Name[] | undefined): Catalog {
  return withEntry(catalog, name, (settings, depth) =>
    renamed(planRelation(query, { catalog, settings, depth }), columns),
  );
}

export const emptyScope = ({ zone }: Settings): Scope => ({ zone, resolve: () => undefined });

export function rowsOf({ rows }: Values, settings: Settings, width = rows[0].length): Expression[][] {
  return rows.map((row) => {
    if (row.length !== width) throw new SqlError(row[0].at, `this row has ${row.length} values, and needs ${width}.`);
    return row.map((node) => compile(node, emptyScope(settings)));
  });
}

function values(query: Values, settings: Settings): Relation {
  const rows = rowsOf(query, settings);
  const columns = rows[0].map((_, i) =>
    unify(
      { name: 'VALUES', at: query.at, zone: settings.zone },
      rows.map((row) => row[i]),
    ),
  );
  const types = columns.map(([{ type }], i) => ({ name: `EXPR$${i}`, type }));
  return constantRows(
    types,
    rows.map((_, row) => columns.map((column) => column[row])),
    settings,
  );
}

function renamed(relation: Relation, names: readonly Name[] | undefined): Relation {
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
    const [time, ...partition] = [from.time, ...from.partition].map(({ text, at }) => ({
      ...columnOf(input, text, at),
      at,
    }));
    return windowed(
      input,
      from.name,
      time,
      from.sizes.map((node) => compile(node, emptyScope(settings))),
      partition,
    );
  }
  const { text, at } = from.name;
  const plan = catalog.get(text);
  if (!plan) throw new SqlError(at, `there is no table or view ${quote(text)}.${suggest(text, [...catalog.keys()])}`);
  if (depth > MAX_VIEWS)
    throw new SqlError(at, `views and subqueries are more than ${MAX_VIEWS} deep here, which is the limit.`);
  return plan(settings, depth + 1);
}
