import { compile, findCalls, type Scope } from '../expressions/compile.js';
import { constant, type Expression } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { Select, SqlCall, SqlNode } from '../syntax/tree.js';
import { BIGINT, typeText } from '../values/types.js';
import { distinct, firstRows, type Order } from './deduplication.js';
import { aggregatesIn, group } from './grouping.js';
import { lag } from './lag.js';
import { filter, type NamedExpression, project, type Relation, scopeOf } from './relation.js';

/** All of a SELECT but its FROM, which gave `input` under the name `table`. */
export function select(input: Relation, query: Select, table: string | undefined): Relation {
  const { items, where, having, qualify } = query;
  const nodes = [...items.flatMap((item) => (item.star ? [] : item.node)), ...[having ?? [], qualify ?? []].flat()];
  let scope = scopeOf(input, table);
  let relation = keepWhere(input, where, scope);
  const isGrouped = query.groupBy !== undefined || having !== undefined || aggregatesIn(nodes).length > 0;
  if (isGrouped) {
    [relation, scope] = group(relation, query, table, nodes);
    relation = keepWhere(relation, having, scope);
  } else if (relation.session) throw unsupported(relation.session.at, 'SESSION without a GROUP BY of its windows');
  [relation, scope] = addWindowFunctions(relation, query, nodes, scope);
  const columns = items.flatMap((item, i): readonly NamedExpression[] => {
    if (!item.star)
      return [
        {
          name: item.alias ?? (item.node.kind === 'column' ? item.node.name : `EXPR$${i}`),
          expression: compile(item.node, scope),
        },
      ];
    if (item.table !== undefined && item.table !== table)
      throw new SqlError(item.at, `there is no table ${item.table} here.`);
    if (isGrouped || !query.from) throw new SqlError(item.at, 'name the columns here, in place of *.');
    return relation.columns;
  });
  const ownFirst = (node: SqlNode): Expression | undefined =>
    columns.find(({ name }) => node.kind === 'column' && node.table === undefined && name === node.name)?.expression ??
    scope.resolve(node);
  relation = project(keepWhere(relation, qualify, { ...scope, resolve: ownFirst }), columns);
  return query.isDistinct ? distinct(relation, query.at) : relation;
}

function conjunctsOf(node: SqlNode): SqlNode[] {
  return node.kind === 'call' && node.name === 'AND' ? node.args.flatMap(conjunctsOf) : [node];
}

/** Whether it keeps a ROW_NUMBER's first rows, and no others. */
function isFilterToFirst(node: SqlNode, scope: Scope, rankedAt: number | undefined): boolean {
  if (node.kind !== 'call' || node.args.length !== 2) return false;
  const isTurned = node.args[0].kind === 'number';
  const [rank, limit] = isTurned ? node.args.toReversed() : node.args;
  const forms = isTurned ? ['= 1', '>= 1', '> 2'] : ['= 1', '<= 1', '< 2', 'IN 1'];
  return (
    limit.kind === 'number' && forms.includes(`${node.name} ${limit.text}`) && scope.resolve(rank)?.rankAt === rankedAt
  );
}

function keepWhere(relation: Relation, node: SqlNode | undefined, scope: Scope): Relation {
  if (!node) return relation;
  const condition = compile(node, scope);
  if (!['BOOLEAN', 'NULL'].includes(condition.type.kind))
    throw new SqlError(node.at, `a condition must be BOOLEAN, and this is ${typeText(condition.type)}.`);
  const isSettled = conjunctsOf(node).some((each) => isFilterToFirst(each, scope, relation.rankedAt));
  const next = isSettled ? { ...relation, rankedAt: undefined } : relation;
  return condition.constant === true ? next : filter(next, condition);
}

/** LAG comes first, since it sees the rows that ROW_NUMBER drops. */
function addWindowFunctions(
  input: Relation,
  query: Select,
  nodes: readonly SqlNode[],
  outer: Scope,
): [Relation, Scope] {
  const calls = nodes.flatMap((node) => findCalls(node, ({ over }) => over !== undefined));
  const known = new Map<SqlNode, Expression>();
  let relation = input;
  for (const call of calls.sort((a, b) => Number(b.name === 'LAG') - Number(a.name === 'LAG'))) {
    const { name, at } = call;
    if (name !== 'LAG' && name !== 'ROW_NUMBER') throw unsupported(at, `${name} with OVER`, 'ROW_NUMBER and LAG are.');
    const { partition, order } = windowOf(call, query, outer);
    if (name === 'LAG') {
      const [next, value] = lag(
        relation,
        { name, at, args: call.args.map((arg) => compile(arg, outer)), zone: outer.zone },
        partition,
        order,
      );
      relation = next;
      known.set(call, value);
    } else {
      relation = { ...firstRows(relation, at, partition, order), rankedAt: at };
      known.set(call, { ...constant(BIGINT, 1n, at), rankAt: at });
    }
  }
  // A step may have ended a column's part as the event time.
  const isTimed = ({ field }: Expression): boolean =>
    relation.columns.some(({ expression }) => expression.clock === 'event' && expression.field === field);
  const resolve = (node: SqlNode): Expression | undefined => {
    const found = known.get(node) ?? outer.resolve(node);
    return found?.clock === 'event' && !found.bound && !isTimed(found) ? { ...found, clock: undefined } : found;
  };
  return [relation, { zone: outer.zone, resolve }];
}

function windowOf({ over }: SqlCall, { windows }: Select, scope: Scope): { partition: Expression[]; order: Order[] } {
  const window = over && 'text' in over ? windows.get(over.text) : over;
  if (!window) throw new SqlError((over as { at: number }).at, 'no WINDOW has this name.');
  const compiled = (node: SqlNode): Expression => compile(node, scope);
  return {
    partition: window.partition.map(compiled),
    order: window.order.map((each) => ({ ...each, by: compiled(each.by) })),
  };
}
