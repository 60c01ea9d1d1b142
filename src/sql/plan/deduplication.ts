// DISTINCT, and ROW_NUMBER filtered to 1.

import { digitsOf } from '../../base/decimals.js';
import { toList } from '../../base/options.js';
import { NEVER } from '../../base/time.js';
import type { Field } from '../../columns/batch.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { Operator } from '../../contracts/operator.js';
import { deduplicate } from '../../operators/dedup/deduplicate.js';
import { type Keyed, stateSpec } from '../../operators/keyed.js';
import { sortByEventTime } from '../../operators/sort-buffer.js';
import type { GroupFunction, GroupState } from '../../operators/state-functions/group-state.js';
import { digestOf, digestsOf } from '../expressions/digest.js';
import { constant, type Expression } from '../expressions/expression.js';
import type { WindowSpec } from '../syntax/tree.js';
import { INT, STRING } from '../values/types.js';
import { checkAppends, freeFieldName, isBounded, materialize, type Relation, unnamed } from './relation.js';
import {
  AT_THE_END,
  addStateFunction,
  addStateful,
  PROCESSING_TIME,
  type StatefulStep,
  ttlOf,
  windowTraits,
} from './stateful.js';
import { windowTimeOf } from './windows.js';

/** Whether a row that arrives later ranks before the best row so far. */
type RanksBefore = (row: AnyRow, best: AnyRow) => boolean;

export function planDistinct(input: Relation, at: number, what = 'DISTINCT'): Relation {
  checkAppends(input, what, at);
  const expressions = input.columns.map(({ expression }) => expression);
  const [relation, key] = materializeKey(input, expressions, at);
  const traits = { partition: digestsOf(expressions) };
  const next = addStateful(relation, { name: 'DISTINCT', at, key, traits }, (keyed) => firstToArrive(relation, keyed));
  return { ...next, primaryKey: expressions.map(digestOf) };
}

/** Keeps each partition's first row. */
export function planRowNumber(input: Relation, at: number, over: WindowSpec<Expression>): Relation {
  const { partition, order } = over;
  const [{ by, descends }] = order;
  const isNewestAsOf = descends && order.length === 1 && by.clock !== undefined && by.clock === input.settings.asOf;
  const first = isNewestAsOf ? asUpserts(input, at) : keepFirst(input, at, over);
  return { ...first, primaryKey: partition.map(digestOf) };
}

/** Each row is a version of its key, and the join that follows picks among them. */
function asUpserts(input: Relation, at: number): Relation {
  checkAppends(input, 'ROW_NUMBER', at);
  const [relation, [rowKind]] = materialize(input, [{ name: '$change', expression: constant(STRING, '+U', at) }]);
  return { ...relation, changelog: { cause: 'ROW_NUMBER', at, rowKind, isUpserts: true } };
}

/** How long the first row has to wait depends on the order and on the input. */
function keepFirst(input: Relation, at: number, over: WindowSpec<Expression>): Relation {
  const { partition, order } = over;
  const [keyedInput, key] = materializeKey(input, partition, at);
  const step = { name: 'ROW_NUMBER', at, key, traits: windowTraits(over) };
  const [{ by, descends }] = order;
  const windowTime = windowTimeOf(partition);
  if (!windowTime && !descends && by.clock === 'processing')
    return addStateful(keyedInput, step, (keyed) => firstToArrive(input, keyed));
  const sortKeys = order.map((item) => (item.by.clock === 'processing' ? constant(INT, 0, at) : item.by));
  const [relation, fields] = materialize(keyedInput, [...sortKeys, ...toList(windowTime)].map(unnamed));
  const ranksBefore = comparatorOf(over, fields);
  if (windowTime) {
    const time = fields[order.length];
    // A timeout fires once the watermark is past it, but a window closes once the watermark reaches its last moment.
    const call = emitBestOnTimeout(ranksBefore, (state, best) =>
      state.setTimeoutTimestamp(Math.max((best[time.name] as number) - 0.5, state.watermark ?? 0)),
    );
    const timedStep: StatefulStep = { ...step, time: [time, windowTime.clock === 'event'] };
    return withoutEventTime(addStateFunction(relation, timedStep, { clock: 'event', ordered: false }, call), true);
  }
  if (!descends && order.length === 1 && by.clock === 'event' && input.watermark) {
    return addStateful(relation, { ...step, time: [fields[0], true] }, (keyed) => [
      sortByEventTime(stateSpec(step.name, keyed, { records: 'periods' }), fields[0].name, true),
      ...firstToArrive(input, keyed),
    ]);
  }
  // A lookup does not wait for its table, so the table must not wait for the end.
  if (!isBounded(input) || input.settings.asOf === 'processing')
    return withoutEventTime(emitChangelog(relation, step, ranksBefore));
  const call = emitBestOnTimeout(ranksBefore, (state) => state.setTimeoutDuration(AT_THE_END));
  return withoutEventTime({ ...addStateFunction(relation, step, PROCESSING_TIME, call), waitsFor: 'end' });
}

/** With no key, all rows are one group. */
function materializeKey(relation: Relation, key: readonly Expression[], at: number): [Relation, Field[]] {
  return materialize(relation, (key.length > 0 ? key : [constant(INT, 0, at)]).map(unnamed));
}

function firstToArrive(relation: Relation, keyed: Keyed): Operator[] {
  const within = ttlOf(relation) ?? NEVER;
  const warning =
    within === NEVER && !isBounded(relation)
      ? `${keyed.name} remembers every key for ever, so its state can only grow. SET 'table.exec.state.ttl' forgets old keys.`
      : undefined;
  const operators = deduplicate({ ...keyed, time: undefined, watermark: undefined, clock: 'processing', within });
  return operators.map((operator) => ({ ...operator, warning }));
}

/** `fields` hold the terms of the ORDER BY. */
function comparatorOf({ order }: WindowSpec<Expression>, fields: readonly Field[]): RanksBefore {
  return (row, best) => {
    for (const [i, { by, descends, nullsFirst }] of order.entries()) {
      if (by.clock === 'processing') return descends;
      const [a, b] = [row, best].map((side) => side[fields[i].name] as number | string | null);
      if (a === b) continue;
      if (a === null || b === null) return (a === null) === nullsFirst;
      const [x, y] = by.type.kind === 'DECIMAL' ? [a, b].map((text) => digitsOf(text as string)) : [a, b];
      return x < y !== descends;
    }
    // As in Flink, ORDER BY rowtime DESC gives a tie to the later row. Any other tie goes to the earlier row.
    return order.length === 1 && order[0].descends && order[0].by.clock === 'event';
  };
}

/** Rows that a step emits late are behind the watermark, so their time column can no longer serve as event time. */
function withoutEventTime(relation: Relation, keepsWindowTime = false): Relation {
  const columns = relation.columns.map((column) => {
    const { expression } = column;
    const losesClock = expression.clock === 'event' && !(keepsWindowTime && expression.bound);
    return losesClock ? { ...column, expression: { ...expression, clock: undefined } } : column;
  });
  return { ...relation, columns };
}

/** Keeps a key's best row in state, and emits it at the timeout that `wait` sets. */
function emitBestOnTimeout(
  ranksBefore: RanksBefore,
  wait: (state: GroupState<unknown>, best: AnyRow) => void,
): GroupFunction {
  return (_, rows, state) => {
    const held = state.get() as AnyRow | undefined;
    const best = rows.reduce((leader, row) => (ranksBefore(row, leader) ? row : leader), held ?? rows[0]);
    if (state.hasTimedOut) state.remove();
    else if (best !== held) state.update(best);
    if (!state.hasTimedOut) wait(state, best);
    return state.hasTimedOut ? [best] : [];
  };
}

/** Emits each new best row at once, after a retraction of the row that it replaces. */
function emitChangelog(relation: Relation, step: StatefulStep, ranksBefore: RanksBefore): Relation {
  const ttl = ttlOf(relation);
  const rowKind: Field = { name: freeFieldName(relation, '$change'), type: 'string', nullable: true };
  const call: GroupFunction = function* (_, rows, state) {
    if (state.hasTimedOut) return state.remove();
    for (const row of rows) {
      const best = state.get() as AnyRow | undefined;
      if (best && !ranksBefore(row, best)) continue;
      if (best) yield { ...best, [rowKind.name]: '-U' };
      yield { ...row, [rowKind.name]: best ? '+U' : '+I' };
      state.update(row);
    }
    if (ttl !== undefined) state.setTimeoutDuration(ttl);
  };
  const fields = [...relation.chain.fields, rowKind];
  const next = addStateFunction(relation, { ...step, fields }, PROCESSING_TIME, call);
  return { ...next, changelog: { cause: 'ROW_NUMBER', at: step.at, rowKind } };
}
