import { repeated } from '../../../base/names.js';
import { quote } from '../../../base/text.js';
import { digestOf, digestOfCall } from '../../expressions/digest.js';
import { type Expression, unify } from '../../expressions/expression.js';
import { LOGIC } from '../../expressions/logic.js';
import { SqlError } from '../../syntax/tokens.js';
import type { Join, Name, SqlNode } from '../../syntax/tree.js';
import { compileCondition, conjunctsOf } from '../filter.js';
import type { NamedExpression, Relation } from '../relation.js';
import { columnOf, columnsOf, findColumns, isWithin, scopeOf } from '../scope.js';
import { analyze, type Equality, mapPair, type Pair } from './condition.js';
import { planStreamJoin } from './stream-join.js';
import { planTableJoin } from './table-join.js';

/** Removes from the conditions of a WHERE those that need only these columns, and returns them. */
export function takeConditions(where: Set<SqlNode>, relation: Pick<Relation, 'columns'>): SqlNode[] {
  return [...where].filter((node) => isWithin(relation, node) && where.delete(node));
}

/** An inner join takes the conditions of `where` that it can apply. `asOf` is the time after FOR SYSTEM_TIME AS OF. */
export function planJoin(join: Join, sides: Pair<Relation>, where: Set<SqlNode>, asOf?: Expression): Relation {
  const [left, right] = sides;
  const tables = sides.flatMap(({ columns }) => [...new Set(columns.flatMap(({ table }) => table ?? []))]);
  const [twice] = repeated(tables);
  if (twice !== undefined)
    throw new SqlError(join.right.at, `two tables here are named ${quote(twice)}. Give one another name with AS.`);
  const both = { columns: [...left.columns, ...right.columns], settings: left.settings };
  const nodes = [...conjunctsOf(join.on), ...(join.type === 'inner' ? takeConditions(where, both) : [])];
  for (const node of nodes) compileCondition(node, scopeOf(both));
  const using = usingOf(join, sides);
  const equalities = using.map(
    ({ text, at }): Equality => ({ at, terms: mapPair(sides, (side) => columnOf(side, { name: text }, at)) }),
  );
  const condition = analyze(sides, nodes, equalities);
  const joined = asOf ? planTableJoin(join, sides, condition, asOf) : planStreamJoin(join, sides, condition);
  return mergeColumns(joined, using, join);
}

function usingOf({ using = [], at }: Join, [left, right]: Pair<Relation>): readonly Name[] {
  if (using === 'natural')
    return columnsOf(left, undefined).flatMap(({ name }) =>
      findColumns(right, { name }).length > 0 ? { text: name, at } : [],
    );
  const [twice] = repeated(using.map(({ text }) => text));
  if (twice !== undefined) throw new SqlError(using[0].at, `USING names ${quote(twice)} twice.`);
  return using;
}

/** Each column of a USING comes first and once, with the value of the side that is there. */
function mergeColumns(joined: Relation, using: readonly Name[], { type }: Join): Relation {
  const { zone } = joined.settings;
  const merged = using.map(({ text: name, at }): NamedExpression => {
    const args = findColumns(joined, { name }).map(({ expression }) => expression);
    const call = { name: 'USING', at, zone, args };
    if (type === 'full')
      return { name, expression: { ...LOGIC.COALESCE(call), digest: digestOfCall('COALESCE', args) } };
    const side = type === 'right' ? 1 : 0;
    return { name, expression: { ...unify(call, args)[side], digest: digestOf(args[side]) } };
  });
  const others = joined.columns.map((column) =>
    using.some(({ text }) => text === column.name) ? { ...column, needsTable: true } : column,
  );
  return { ...joined, columns: [...merged, ...others] };
}
