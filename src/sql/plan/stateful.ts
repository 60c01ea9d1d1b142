// What DISTINCT, ROW_NUMBER, LAG and GROUP BY share: adding a keyed step with state to a relation.
import { toList } from '../../base/options.js';
import { type Field, namesOf } from '../../columns/batch.js';
import type { Operator, StateSpec } from '../../contracts/operator.js';
import type { Keyed } from '../../operators/keyed.js';
import { type GroupFunction, GroupStateProcessor } from '../../operators/state-functions/group-state.js';
import { stateFunction } from '../../operators/state-functions/state-function.js';
import type { StateFunctionOptions } from '../../operators/state-functions/state-kernel.js';
import { DEFAULT_MAX_AHEAD, type Watermark } from '../../operators/watermark.js';
import { Chain } from '../../stream/chain.js';
import { digestOf, digestsOf } from '../expressions/digest.js';
import type { Expression } from '../expressions/expression.js';
import { SqlError } from '../syntax/tokens.js';
import type { WindowSpec } from '../syntax/tree.js';
import { checkAppends, isBounded, type Relation } from './relation.js';

/** The rule for a time that has no watermark. None is ever made, so a step by that time waits for the end of the input. */
export const UNWATCHED: Watermark = { delay: 0, idleAfter: undefined, maxAhead: DEFAULT_MAX_AHEAD };
/** A timeout that only the end of the input reaches. */
export const AT_THE_END = 1e15;
export const PROCESSING_TIME = { clock: 'processing', ordered: false } as const;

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
  const { chain, watermark, settings, scans } = relation;
  const { name, at, key } = step;
  const [time, isEventTime] = step.time ?? [];
  checkAppends(relation, name, at);
  const hasWatermark = isEventTime && watermark !== undefined;
  if (time && !hasWatermark && !isBounded(relation))
    throw new SqlError(at, `on a stream that does not end, ${name} has to go by the column that has the WATERMARK.`);
  const stateName = settings.job.nameState(
    `${name}(${[step.detail, namesOf(key).join()].filter(Boolean).join(' BY ')})`,
    scans[0],
  );
  const timed = new Chain({ ...chain, time: time?.name, watermark: watermark ?? UNWATCHED });
  const waitsFor = !time || relation.waitsFor === 'end' ? relation.waitsFor : hasWatermark ? 'watermark' : 'end';
  const create = (keyed: Keyed): Operator[] => withTraits(make(keyed), step.traits);
  const next = timed.addKeyed([...new Set(key)], stateName, create, step.fields);
  return { ...relation, waitsFor, chain: next, primaryKey: undefined };
}

export function withTraits(operators: Operator | readonly Operator[], traits: StateSpec['traits']): Operator[] {
  return toList(operators).map((operator) => ({
    ...operator,
    state: operator.state && { ...operator.state, traits: { ...operator.state.traits, ...traits } },
  }));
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
