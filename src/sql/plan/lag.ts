import { digestOf, digestOfCall } from '../expressions/digest.js';
import type { CallBinding, Expression } from '../expressions/expression.js';
import { argumentsOf, constant, literalOf, unify } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { WindowSpec } from '../syntax/tree.js';
import { INT, isIntegral, isTime, typeText } from '../values/types.js';
import { asField, fieldFor, freeFieldName, materialize, type Relation, unnamed } from './relation.js';
import { addStateFunction, ttlOf, windowTraits } from './stateful.js';

const MAX_OFFSET = 10_000;

/** Adds a field with the value of an earlier row of the same key. A key's state is a list of its latest values. */
export function planLag(input: Relation, call: CallBinding, over: WindowSpec<Expression>): [Relation, Expression] {
  const { at } = call;
  const [arg, offset = constant(INT, 1, at), fallback = constant({ kind: 'NULL' }, null, at)] = argumentsOf(call, 1, 3);
  const distance = Number(literalOf(call, offset));
  if (!isIntegral(offset.type) || distance < 1 || distance > MAX_OFFSET)
    throw new SqlError(offset.at, `the offset of LAG is a whole number from 1 to ${MAX_OFFSET}.`);
  const [{ by, descends }] = over.order;
  if (over.order.length > 1 || descends || !isTime(by.type))
    throw unsupported(by.at, 'LAG in any order but that of one time, ascending,');
  const [value, otherwise] = unify(call, [arg, fallback]);
  const lagged = digestOf(arg);
  const isTimed = by.clock !== 'processing';
  const inputs = [
    { ...value, digest: lagged },
    { ...otherwise, digest: `${digestOf(fallback)} for ${lagged}` },
    ...(isTimed ? [by] : []),
    ...over.partition,
  ];
  const [relation, [valueField, fallbackField, ...rest]] = materialize(input, inputs.map(unnamed));
  const key = isTimed ? rest.slice(1) : rest;
  const time = isTimed ? ([rest[0], by.clock === 'event'] as const) : undefined;
  const traits = { ...windowTraits(over), value: `${lagged} (${typeText(value.type)})` };
  const digest = digestOfCall('LAG', [arg, offset, fallback], `BY ${traits.partition} ORDER ${traits.order}`);
  const result = fieldFor(freeFieldName(relation, digest), value);
  const fields = [...relation.chain.fields, result];
  const ttl = ttlOf(input);
  const step = { name: 'LAG', at, key, time, fields, detail: `${lagged},${distance}`, traits };
  const timing = {
    clock: ttl === undefined ? undefined : 'processing',
    ordered: isTimed,
    emitsOnTimeout: false,
  } as const;
  const next = addStateFunction(relation, step, timing, function* (_, rows, state) {
    if (state.hasTimedOut) return state.remove();
    const latest = (state.get() as unknown[] | undefined) ?? [];
    for (const row of rows) {
      yield { ...row, [result.name]: latest.length === distance ? latest.shift() : row[fallbackField.name] };
      latest.push(row[valueField.name]);
    }
    state.update(latest);
    if (ttl !== undefined) state.setTimeoutDuration(ttl);
  });
  return [next, asField({ ...value, clock: undefined, bound: undefined, digest }, result.name)];
}
