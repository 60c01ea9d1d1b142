import { compile, findCalls, type Scope } from '../expressions/compile.js';
import { constant, type Expression } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { Name, Select, SqlNode, WindowSpec } from '../syntax/tree.js';
import { BIGINT } from '../values/types.js';
import { planDistinct, planRowNumber } from './deduplication.js';
import { planFilter } from './filter.js';
import { aggregatesIn, planGroupBy } from './grouping.js';
import { planLag } from './lag.js';
import { type NamedExpression, project, type Relation } from './relation.js';
import { checkTable, columnsOf, scopeOf } from './scope.js';

/** Plans the clauses of a SELECT other than FROM, which has given `input`. */
export function planSelect(input: Relation, query: Select): Relation {
  const { items, where, having, qualify } = query;
  const nodes = [...items.flatMap((item) => (item.star ? [] : item.node)), ...[having ?? [], qualify ?? []].flat()];
  let scope = scopeOf(input);
  let relation = planFilter(input, where, scope);
  const isGrouped = query.groupBy !== undefined || having !== undefined || aggregatesIn(nodes).length > 0;
  if (isGrouped) {
    [relation, scope] = planGroupBy(relation, query, nodes);
    relation = planFilter(relation, having, scope);
  } else if (relation.session) throw unsupported(relation.session.at, 'SESSION without a GROUP BY of its windows');
  [relation, scope] = planOver(relation, query, nodes, scope);
  const columns = items.flatMap((item, i): readonly NamedExpression[] => {
    if (!item.star) {
      const name = item.alias ?? (item.node.kind === 'column' ? item.node.name : `EXPR$${i}`);
      return [{ name, expression: compile(item.node, scope) }];
    }
    checkTable(input, item.table, item.at);
    if (isGrouped || !query.from) throw new SqlError(item.at, 'name the columns here, in place of *.');
    return columnsOf(relation, item.table).map(({ name, expression }) => ({ name, expression }));
  });
  const aliasFirst = (node: SqlNode): Expression | undefined =>
    columns.find(({ name }) => node.kind === 'column' && node.table === undefined && name === node.name)?.expression ??
    scope.resolve(node);
  relation = planFilter(relation, qualify, { ...scope, resolve: aliasFirst });
  relation = project(relation, query.from?.kind === 'join' ? numberRepeats(columns) : columns);
  return query.isDistinct ? planDistinct(relation, query.at) : relation;
}

/** As in Flink, where two tables give columns of one name, the later ones are numbered from 0. */
function numberRepeats(columns: readonly NamedExpression[]): NamedExpression[] {
  const taken = new Set<string>();
  return columns.map(({ name: given, expression }) => {
    let name = given;
    for (let n = 0; taken.has(name); n++) name = `${given}${n}`;
    taken.add(name);
    return { name, expression };
  });
}

/** Plans the calls that have an OVER. LAG comes first, since it must see the rows that ROW_NUMBER drops. */
function planOver(input: Relation, query: Select, nodes: readonly SqlNode[], outer: Scope): [Relation, Scope] {
  const calls = nodes.flatMap((node) => findCalls(node, ({ over }) => over !== undefined));
  const results = new Map<SqlNode, Expression>();
  let relation = input;
  for (const call of calls.sort((a, b) => Number(b.name === 'LAG') - Number(a.name === 'LAG'))) {
    const { name, at } = call;
    if (name !== 'LAG' && name !== 'ROW_NUMBER') throw unsupported(at, `${name} with OVER`, 'ROW_NUMBER and LAG are.');
    const over = compileWindow(call.over as WindowSpec | Name, query, outer);
    if (name === 'LAG') {
      const args = call.args.map((arg) => compile(arg, outer));
      const [next, value] = planLag(relation, { name, at, args, zone: outer.zone }, over);
      relation = next;
      results.set(call, value);
    } else {
      relation = { ...planRowNumber(relation, at, over), rankedAt: at };
      results.set(call, { ...constant(BIGINT, 1n, at), rankAt: at });
    }
  }
  // After a ROW_NUMBER, a column may no longer be the event time, though the outer scope says so.
  const isEventTime = ({ field }: Expression): boolean =>
    relation.columns.some(({ expression }) => expression.clock === 'event' && expression.field === field);
  const resolve = (node: SqlNode): Expression | undefined => {
    const found = results.get(node) ?? outer.resolve(node);
    return found?.clock === 'event' && !found.bound && !isEventTime(found) ? { ...found, clock: undefined } : found;
  };
  return [relation, { zone: outer.zone, resolve }];
}

function compileWindow(over: WindowSpec | Name, { windows }: Select, scope: Scope): WindowSpec<Expression> {
  const window = 'text' in over ? windows.get(over.text) : over;
  if (!window) throw new SqlError((over as Name).at, 'no WINDOW has this name.');
  return {
    partition: window.partition.map((node) => compile(node, scope)),
    order: window.order.map((item) => ({ ...item, by: compile(item.by, scope) })),
  };
}
