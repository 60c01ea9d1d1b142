import { freeName } from '../../base/names.js';
import { namesOf } from '../../columns/batch.js';
import type { GroupFunction } from '../../operators/state-functions/group-state.js';
import { digestOf, digestOfCall } from '../expressions/digest.js';
import {
  argumentsOf,
  type CallBinding,
  constant,
  type Expression,
  literalOf,
  unify,
} from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import { INT, isIntegral, isTime, typeText } from '../values/types.js';
import { groupFunction, type Order, windowTraits } from './deduplication.js';
import { addStateful, asField, fieldFor, isBounded, materialize, type Relation, unnamed } from './relation.js';

const FURTHEST = 10_000;

/** Adds a field with the value of an earlier row of the same key. A key's state is its latest values. */
export function lag(
  input: Relation,
  binding: CallBinding,
  partition: readonly Expression[],
  order: readonly Order[],
): [Relation, Expression] {
  const { at } = binding;
  const [given, offset = constant(INT, 1, at), fallback = constant({ kind: 'NULL' }, null, at)] = argumentsOf(
    binding,
    1,
    3,
  );
  const distance = Number(literalOf(binding, offset));
  if (!isIntegral(offset.type) || distance < 1 || distance > FURTHEST)
    throw new SqlError(offset.at, `the offset of LAG is a whole number from 1 to ${FURTHEST}.`);
  const [{ by, descends }] = order;
  if (order.length > 1 || descends || !isTime(by.type))
    throw unsupported(by.at, 'LAG in any order but that of one time, ascending,');
  const [value, otherwise] = unify(binding, [given, fallback]);
  const lagged = digestOf(given);
  const isTimed = by.clock !== 'processing';
  const [relation, [own, other, ...rest]] = materialize(
    input,
    [
      { ...value, digest: lagged },
      { ...otherwise, digest: `${digestOf(fallback)} for ${lagged}` },
      ...(isTimed ? [by] : []),
      ...partition,
    ].map(unnamed),
  );
  const traits = { ...windowTraits(partition, order), value: `${lagged} (${typeText(value.type)})` };
  const digest = digestOfCall('LAG', [given, offset, fallback], `BY ${traits.partition} ORDER ${traits.order}`);
  const result = fieldFor(freeName(digest, new Set(namesOf(relation.chain.fields))), value);
  const output = [...relation.chain.fields, result];
  const ttl = isBounded(input) ? undefined : input.settings.ttl;
  const call: GroupFunction = function* (_, rows, state) {
    if (state.hasTimedOut) return state.remove();
    const latest = (state.get() as unknown[] | undefined) ?? [];
    for (const row of rows) {
      yield { ...row, [result.name]: latest.length === distance ? latest.shift() : row[other.name] };
      latest.push(row[own.name]);
    }
    state.update(latest);
    if (ttl !== undefined) state.setTimeoutDuration(ttl);
  };
  const step = {
    name: 'LAG',
    at,
    key: rest.slice(Number(isTimed)),
    time: isTimed ? ([rest[0], by.clock === 'event'] as const) : undefined,
    fields: output,
    detail: `${lagged},${distance}`,
    traits,
  };
  const clock = ttl === undefined ? undefined : 'processing';
  // Its timeout emits nothing, and so must not hold up the steps after it.
  const next = addStateful(relation, step, (options) =>
    groupFunction({ ...options, step: step.name, output, clock, ordered: isTimed }, call).map((operator, i, all) =>
      i + 1 < all.length ? operator : { ...operator, outputWatermark: undefined },
    ),
  );
  return [next, asField({ ...value, clock: undefined, bound: undefined, digest }, result.name)];
}
