// What DISTINCT, ROW_NUMBER, LAG and GROUP BY share: adding a keyed step with state to a relation.
import { freeName } from '../../base/names.js';
import { toList } from '../../base/options.js';
import { type Field, namesOf } from '../../columns/batch.js';
import type { Operator, StateSpec } from '../../contracts/operator.js';
import { operatorsOf } from '../../engine/graph.js';
import type { Keyed } from '../../operators/keyed.js';
import { type GroupFunction, GroupStateProcessor } from '../../operators/state-functions/group-state.js';
import { stateFunction } from '../../operators/state-functions/state-function.js';
import type { StateFunctionOptions } from '../../operators/state-functions/state-kernel.js';
import { DEFAULT_MAX_AHEAD } from '../../operators/watermark.js';
import { Chain } from '../../stream/chain.js';
import { digestOf, digestsOf } from '../expressions/digest.js';
import type { Expression } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { WindowSpec } from '../syntax/tree.js';
import { checkComplete, isBounded, type Relation } from './relation.js';

export interface StatefulStep {
  /** The SQL keyword, such as `LAG`. With `detail` and `key` it names the step's state in checkpoints. */
  readonly name: string;
  readonly at: number;
  readonly key: readonly Field[];
  readonly detail?: string;
  /** The time field by which the step waits, and whether that field has the watermark. */
  readonly time?: readonly [field: Field, isEventTime: boolean];
  /** The step's output fields, if they are not those of its input. */
  readonly fields?: readonly Field[];
  /** What else must stay the same for the stored state to be usable. */
  readonly traits: StateSpec['traits'];
}

export function addStateful(
  relation: Relation,
  step: StatefulStep,
  make: (keyed: Keyed) => Operator | readonly Operator[],
): Relation {
  const { chain, watermark, changelog } = relation;
  const { name, at, key } = step;
  const [time, isEventTime] = step.time ?? [];
  checkComplete(relation);
  if (changelog)
    throw unsupported(at, `${name} over rows that a ROW_NUMBER may yet replace`, 'It is on bounded input.');
  const hasWatermark = isEventTime && watermark !== undefined;
  if (time && !hasWatermark && !isBounded(relation))
    throw new SqlError(at, `on a stream that does not end, ${name} has to go by the column that has the WATERMARK.`);
  const taken = new Set(operatorsOf(chain.node).flatMap(({ state }) => state?.name ?? []));
  const stateName = freeName(`${name}(${[step.detail, namesOf(key).join()].filter(Boolean).join(' BY ')})`, taken);
  const rule = watermark?.rule ?? { delay: 0, idleAfter: undefined, maxAhead: DEFAULT_MAX_AHEAD };
  const timed = new Chain({ ...chain, time: time?.name, watermark: rule });
  const waitsFor = !time || relation.waitsFor === 'end' ? relation.waitsFor : hasWatermark ? 'watermark' : 'end';
  const makeWithTraits = (keyed: Keyed): Operator[] =>
    toList(make(keyed)).map((operator) => ({
      ...operator,
      state: operator.state && { ...operator.state, traits: { ...operator.state.traits, ...step.traits } },
    }));
  return { ...relation, waitsFor, chain: timed.addKeyed([...new Set(key)], stateName, makeWithTraits, step.fields) };
}

/** Adds a step that calls `call` for each key, as flatMapGroupsWithState does. */
export function addStateFunction(
  relation: Relation,
  step: StatefulStep,
  timing: Pick<StateFunctionOptions, 'clock' | 'ordered'> & { readonly emitsOnTimeout?: false },
  call: GroupFunction,
): Relation {
  const { clock, ordered, emitsOnTimeout = true } = timing;
  const output = step.fields ?? relation.chain.fields;
  const createProcessor: StateFunctionOptions['createProcessor'] = (context) =>
    new GroupStateProcessor(call, false, context);
  return addStateful(relation, step, (keyed) => {
    const options = { ...keyed, step: step.name, output, clock, ordered, createProcessor };
    const operators = stateFunction({ ...options, onError: 'fail', stateVersion: undefined, migrate: undefined }, []);
    // A timeout that emits nothing must not hold back the watermark of later steps.
    return emitsOnTimeout
      ? operators
      : operators.with(-1, { ...operators[operators.length - 1], outputWatermark: undefined });
  });
}

/** The state TTL in milliseconds. Bounded input has none, or its result would depend on the speed of the run. */
export function ttlOf(relation: Relation): number | undefined {
  return isBounded(relation) ? undefined : relation.settings.ttl;
}

/** The traits of a step with an OVER window. Checkpoints hold these texts. */
export function windowTraits({ partition, order }: WindowSpec<Expression>): { partition: string; order: string } {
  const items = order.map(({ by, descends, nullsFirst }) => {
    const digest = by.clock === 'processing' ? 'PROCTIME()' : digestOf(by);
    return `${digest} ${descends ? 'DESC' : 'ASC'} NULLS ${nullsFirst ? 'FIRST' : 'LAST'}`;
  });
  return { partition: digestsOf(partition), order: items.join(', ') };
}
