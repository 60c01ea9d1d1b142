// DISTINCT, and ROW_NUMBER filtered to 1.

import { NEVER } from '../../base/time.js';
import type { Field } from '../../columns/batch.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { Operator } from '../../contracts/operator.js';
import { deduplicate } from '../../operators/dedup/deduplicate.js';
import { type Keyed, stateSpec } from '../../operators/keyed.js';
import { sortByEventTime } from '../../operators/sort-buffer.js';
import {
  type GroupFunction,
  type GroupState,
  GroupStateProcessor,
} from '../../operators/state-functions/group-state.js';
import { stateFunction } from '../../operators/state-functions/state-function.js';
import type { StateFunctionOptions } from '../../operators/state-functions/state-kernel.js';
import { digestOf, digestsOf } from '../expressions/digest.js';
import { constant, type Expression } from '../expressions/expression.js';
import { INT } from '../values/types.js';
import {
  addStateful,
  CHANGE,
  isBounded,
  materialize,
  type NamedExpression,
  type Relation,
  type StatefulStep,
  unnamed,
} from './relation.js';
import { windowTimeOf } from './windows.js';

export interface Order {
  readonly by: Expression;
  readonly descends: boolean;
  readonly nullsFirst: boolean;
}

// A timeout that only the end of the input reaches.
const AT_THE_END = 1e15;

export function groupFunction(
  options: Keyed & Pick<StateFunctionOptions, 'step' | 'output' | 'clock' | 'ordered'>,
  call: GroupFunction,
): Operator[] {
  const createProcessor: StateFunctionOptions['createProcessor'] = (moment) =>
    new GroupStateProcessor(call, false, moment);
  return stateFunction(
    { ...options, onError: 'fail', stateVersion: undefined, migrate: undefined, createProcessor },
    [],
  );
}

/** With no key, all rows are one group. */
function storeKey(relation: Relation, key: readonly Expression[], at: number): [Relation, Field[]] {
  return materialize(relation, (key.length > 0 ? key : [constant(INT, 0, at)]).map(unnamed));
}

/** The first row of each key to arrive. */
function firstToArrive(relation: Relation, options: Keyed): Operator[] {
  const ttl = isBounded(relation) ? undefined : relation.settings.ttl;
  const warning =
    ttl === undefined && !isBounded(relation)
      ? `${options.name} remembers every key for ever, so its state can only grow. SET 'table.exec.state.ttl' forgets old keys.`
      : undefined;
  return deduplicate({
    ...options,
    time: undefined,
    watermark: undefined,
    clock: 'processing',
    within: ttl ?? NEVER,
  }).map((operator) => ({ ...operator, warning }));
}

export function distinct(input: Relation, at: number): Relation {
  const expressions = input.columns.map(({ expression }) => expression);
  const [relation, key] = storeKey(input, expressions, at);
  const traits = { partition: digestsOf(expressions) };
  return addStateful(relation, { name: 'DISTINCT', at, key, traits }, (options) => firstToArrive(relation, options));
}

/** Whether a row that came later takes the place of the best so far. */
function rivalry(order: readonly Order[], fields: readonly Field[]): (row: AnyRow, best: AnyRow) => boolean {
  return (row, best) => {
    for (const [i, { by, descends, nullsFirst }] of order.entries()) {
      if (by.clock === 'processing') return descends;
      const [a, b] = [row, best].map((each) => each[fields[i].name] as number | string | null);
      if (a === b) continue;
      if (a === null || b === null) return (a === null) === nullsFirst;
      const [x, y] =
        by.type.kind === 'DECIMAL' ? [a, b].map((text) => BigInt((text as string).replace('.', ''))) : [a, b];
      return x < y !== descends;
    }
    // As in Flink, the later of two rows of one event time is the last, and any other tie goes to the earlier.
    return order.length === 1 && order[0].descends && order[0].by.clock === 'event';
  };
}

/** Of the window of an OVER. */
export function windowTraits(
  partition: readonly Expression[],
  order: readonly Order[],
): { partition: string; order: string } {
  const ordering = order.map(
    ({ by, descends, nullsFirst }) =>
      `${by.clock === 'processing' ? 'PROCTIME()' : digestOf(by)} ${descends ? 'DESC' : 'ASC'} NULLS ${nullsFirst ? 'FIRST' : 'LAST'}`,
  );
  return { partition: digestsOf(partition), order: ordering.join(', ') };
}

export function firstRows(
  input: Relation,
  at: number,
  partition: readonly Expression[],
  order: readonly Order[],
): Relation {
  const [keyedInput, key] = storeKey(input, partition, at);
  const step = { name: 'ROW_NUMBER', at, key, traits: windowTraits(partition, order) };
  const [{ by, descends }] = order;
  const windowTime = windowTimeOf(partition);
  if (!windowTime && !descends && by.clock === 'processing')
    return addStateful(keyedInput, step, (options) => firstToArrive(input, options));
  const sorting = order.map((each) => (each.by.clock === 'processing' ? constant(INT, 0, at) : each.by));
  const [relation, fields] = materialize(keyedInput, [...sorting, ...(windowTime ? [windowTime] : [])].map(unnamed));
  const wins = rivalry(order, fields);
  if (windowTime)
    return bestInWindow(relation, { ...step, time: [fields[order.length], windowTime.clock === 'event'] }, wins);
  if (!descends && order.length === 1 && by.clock === 'event' && input.watermark) {
    return addStateful(relation, { ...step, time: [fields[0], true] }, (options) => [
      sortByEventTime(stateSpec(step.name, options, { records: 'periods' }), fields[0].name, true),
      ...firstToArrive(input, options),
    ]);
  }
  const best = isBounded(input) ? bestAtEnd(relation, step, wins) : bestSoFar(relation, step, wins);
  return withoutEventTime(best);
}

type Wins = ReturnType<typeof rivalry>;

function withoutEventTime(relation: Relation): Relation {
  const plain = ({ name, expression }: NamedExpression): NamedExpression => ({
    name,
    expression: expression.clock === 'event' ? { ...expression, clock: undefined } : expression,
  });
  return { ...relation, columns: relation.columns.map(plain) };
}

/** Keeps a key's best row, and emits it at the timeout that `wait` sets. */
function holding(wins: Wins, wait: (state: GroupState<unknown>, best: AnyRow) => void): GroupFunction {
  return (_, rows, state) => {
    const held = state.get() as AnyRow | undefined;
    const best = rows.reduce((before, row) => (wins(row, before) ? row : before), held ?? rows[0]);
    if (state.hasTimedOut) state.remove();
    else if (best !== held) state.update(best);
    if (!state.hasTimedOut) wait(state, best);
    return state.hasTimedOut ? [best] : [];
  };
}

function bestAtEnd(relation: Relation, step: StatefulStep, wins: Wins): Relation {
  const call = holding(wins, (state) => state.setTimeoutDuration(AT_THE_END));
  const output = relation.chain.fields;
  return {
    ...addStateful(relation, step, (options) =>
      groupFunction({ ...options, step: step.name, output, clock: 'processing', ordered: false }, call),
    ),
    waitsFor: 'end',
  };
}

function bestInWindow(
  relation: Relation,
  step: StatefulStep & Required<Pick<StatefulStep, 'time'>>,
  wins: Wins,
): Relation {
  // A timeout fires once the watermark is past it, and a window ends once that reaches its time.
  const call = holding(wins, (state, best) =>
    state.setTimeoutTimestamp(Math.max((best[step.time[0].name] as number) - 0.5, state.watermark ?? 0)),
  );
  const output = relation.chain.fields;
  const next = addStateful(relation, step, (options) =>
    groupFunction({ ...options, step: step.name, output, clock: 'event', ordered: false }, call),
  );
  const isWindowTime = ({ expression }: NamedExpression): boolean => expression.bound !== undefined;
  return {
    ...next,
    columns: withoutEventTime(next).columns.map((column, i) => (isWindowTime(column) ? next.columns[i] : column)),
  };
}

function bestSoFar(relation: Relation, step: StatefulStep, wins: Wins): Relation {
  const { ttl } = relation.settings;
  const output = [...relation.chain.fields, CHANGE];
  const call: GroupFunction = function* (_, rows, state) {
    if (state.hasTimedOut) return state.remove();
    for (const row of rows) {
      const best = state.get() as AnyRow | undefined;
      if (best && !wins(row, best)) continue;
      if (best) yield { ...best, [CHANGE.name]: '-U' };
      yield { ...row, [CHANGE.name]: best ? '+U' : '+I' };
      state.update(row);
    }
    if (ttl !== undefined) state.setTimeoutDuration(ttl);
  };
  const make = (options: Keyed): Operator[] =>
    groupFunction({ ...options, step: step.name, output, clock: 'processing', ordered: false }, call);
  return { ...addStateful(relation, { ...step, fields: output }, make), updatedAt: step.at };
}
