// Joins in which both sides are kept: within a range of event time, or on bounded input to its end.
import { intervalJoin } from '../../../operators/joins/interval-join.js';
import { outerSidesOf } from '../../../operators/joins/join-rule.js';
import { digestOf } from '../../expressions/digest.js';
import { combine, constant, type Expression, strict } from '../../expressions/expression.js';
import { SqlError, unsupported } from '../../syntax/tokens.js';
import type { Join, SqlNode } from '../../syntax/tree.js';
import { BOOLEAN } from '../../values/types.js';
import { allOf, compileCondition, planFilter } from '../filter.js';
import { checkAppends, isBounded, mergeInputs, type Relation, waitingFor, withoutClock } from '../relation.js';
import { scopeOf } from '../scope.js';
import { type JoinCondition, mapPair, type Pair, type TimeRange, timeRangesOf } from './condition.js';
import { addJoin, type JoinSide } from './step.js';

const NO_RANGE = { before: Number.POSITIVE_INFINITY, after: Number.POSITIVE_INFINITY };

export function planStreamJoin(join: Join, given: Pair<Relation>, condition: JoinCondition): Relation {
  const { at, type } = join;
  const isOuter = outerSidesOf(type);
  // A row of an outer side that fails its side's condition is still emitted, so it cannot be filtered out.
  const inputs = mapPair(given, (input, i) => (isOuter[i] ? input : planFilter(input, allOf(condition.ofSides[i]))));
  for (const input of inputs)
    checkAppends(input, 'A JOIN', at, 'As the right side, they can be joined FOR SYSTEM_TIME AS OF.');
  const ranges = timeRangesOf(inputs, condition);
  const watched = ranges.find((candidate) => followsWatermarks(candidate, inputs));
  if (!watched && !inputs.every(isBounded)) throw growsForEver(at, inputs, ranges);
  const range = watched ?? ranges.find(({ nodes }) => nodes.some((node) => condition.others.includes(node)));
  const rest = condition.others.filter((node) => !range?.nodes.includes(node));
  if (rest.length > 0 && type !== 'inner') throw outerCondition(rest[0], join);

  const isEmpty = range !== undefined && range.before + range.after < 0;
  const { before, after } = isEmpty ? { before: 0, after: 0 } : (range ?? NO_RANGE);
  const sides = mapPair(inputs, (relation, i): JoinSide => {
    const own = isOuter[i] ? allOf(condition.ofSides[i]) : undefined;
    const mayMatch = isEmpty ? constant(BOOLEAN, false, at) : own && compileCondition(own, scopeOf(relation));
    const side = { relation, mayMatch, time: range?.times[i] };
    if (!side.time) return side;
    if (!watched) return allowNullTimes(side, side.time, [constant(side.time.type, 0, at)]);
    const others = otherEventTimes(relation, side.time);
    return others.length > 0 ? allowNullTimes(side, side.time, others) : side;
  });
  const { chain, columns } = addJoin({
    step: 'join',
    join,
    sides,
    equalities: condition.equalities,
    create: (rule) => intervalJoin({ ...rule, before, after, keepsAll: !watched }),
  });
  const merged = mergeInputs(inputs, at);
  const joined: Relation = {
    ...merged,
    chain,
    columns: columns.flatMap((own, side) =>
      own.map((column, i) => {
        const isHeld = watched && isHeldBack(inputs[side].columns[i].expression, watched.times[side]);
        return isHeld ? column : withoutClock(column);
      }),
    ),
    watermark: watched && merged.watermark,
    waitsFor: waitingFor([merged.waitsFor, watched ? 'watermark' : type === 'inner' ? undefined : 'end']),
  };
  return planFilter(joined, allOf(rest));
}

function followsWatermarks({ times, before, after }: TimeRange, inputs: Pair<Relation>): boolean {
  const isWatched = ({ watermark, waitsFor }: Relation, i: number): boolean =>
    times[i].clock === 'event' && watermark !== undefined && waitsFor !== 'end';
  return Number.isFinite(before + after) && inputs.every(isWatched);
}

/** Whether the join's watermark stays behind this column. It does for the time of the range, and for its window. */
function isHeldBack(column: Expression, time: Expression): boolean {
  return column.bound ? column.bound.window === time.bound?.window : digestOf(column) === digestOf(time);
}

/** Where an earlier outer join has made one event time null, the row has another. */
function otherEventTimes({ columns }: Relation, time: Expression): Expression[] {
  return columns
    .map(({ expression }) => expression)
    .filter((other) => other.clock === 'event' && digestOf(other) !== digestOf(time));
}

/** A row whose time is null only fails the comparison. The join then goes by the first of `standIns` that it has. */
function allowNullTimes({ relation, mayMatch }: JoinSide, time: Expression, standIns: readonly Expression[]): JoinSide {
  const { type, at } = time;
  const first = combine(type, at, [time, ...standIns], (reads) => (row) => {
    let value = null;
    for (let i = 0; value === null && i < reads.length; i++) value = reads[i](row);
    return value;
  });
  return {
    relation,
    time: { ...first, digest: digestOf(time) },
    mayMatch: strict(BOOLEAN, at, [mayMatch ?? constant(BOOLEAN, true, at), time], (may: boolean) => may),
  };
}

function growsForEver(at: number, inputs: Pair<Relation>, ranges: readonly TimeRange[]): SqlError {
  const { table } = inputs.flatMap(({ scans }) => scans).filter(({ trigger }) => trigger !== undefined)[0];
  const hasEventTimes = ranges.some(({ times }) => times.every(({ clock }) => clock === 'event'));
  const fault = hasEventTimes
    ? 'its times are bounded in one direction only'
    : ranges.length > 0
      ? 'the times that it compares are not both columns with a WATERMARK'
      : 'it has no bounds in event time';
  return new SqlError(
    at,
    `this join would keep every row for ever, since ${table} does not end and ${fault}. ` +
      "Bound the columns that have the WATERMARKs, as in ON … AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '1' HOUR. " +
      "Or join a key's current row with FOR SYSTEM_TIME AS OF, or read bounded input.",
  );
}

function outerCondition(node: SqlNode, { type }: Join): SqlError {
  return unsupported(
    node.at,
    `In a ${type.toUpperCase()} JOIN, a condition on both sides that is neither an equality nor a bound of its times`,
    'The join finds its unmatched rows by key and time alone. Use an inner join, or put the condition in WHERE, which also drops the rows that fail it.',
  );
}
