import type { ColumnBatch } from '../columns/batch.js';
import type { Operator, OperatorContext, StateStore } from '../contracts/operator.js';
import { rewriteGraph } from '../engine/graph.js';
import type { QueryPlan } from '../engine/plan.js';
import { Runaway } from './findings.js';
import { callShifted, resumeShifted } from './shifted-date.js';

// For one key in one batch, beyond a call for each row and for each timer that the key had.
const MOST_CALLS = 200;
const TIMER_BYTES = 16;

/**
 * The stateless steps that are known to wait for nothing. That leaves out mapBatch: a rate limit or a deadline in a
 * lookup must not see the clock jump.
 */
const immediate = new WeakSet<Operator>();

const isStateFunction = ({ state }: Operator): boolean => state?.migrates !== undefined;

/** False for the operators that are built in from end to end. */
export function mayCallUser(operator: Operator): boolean {
  return operator.state ? isStateFunction(operator) : !operator.watermark;
}

/** The job with a bound on its timers, and with `Date` off by `shift` while its own functions run. */
export function harnessed(job: QueryPlan, shift?: number): QueryPlan {
  const harness = (operator: Operator): Operator => {
    if (!mayCallUser(operator)) return operator;
    const run = operator.state ? runStateFunction : runStateless;
    return { ...operator, run: (input, context) => run(operator, input, context, shift) };
  };
  return { ...job, graphFor: (schema) => rewriteGraph(job.graphFor(schema), (operator) => [harness(operator)]) };
}

async function runStateless(
  operator: Operator,
  input: ColumnBatch,
  context: OperatorContext,
  shift: number | undefined,
): Promise<ColumnBatch> {
  if (shift !== undefined && immediate.has(operator)) return callShifted(shift, () => operator.run(input, context));
  const pending = operator.run(input, context);
  const output = await pending;
  if (output === pending) immediate.add(operator);
  return output;
}

/** The kernel calls the user only after a load. It reads a key's record before that key's calls, and `times` in each. */
async function runStateFunction(
  operator: Operator,
  input: ColumnBatch,
  context: OperatorContext,
  shift: number | undefined,
): Promise<ColumnBatch> {
  let callsLeft = MOST_CALLS;
  const read: StateStore['read'] = (slot) => {
    const record = context.store.read(slot);
    callsLeft = MOST_CALLS + input.length + (record ? (2 * (record.end - record.at)) / TIMER_BYTES : 0);
    return record;
  };
  const store = new Proxy(context.store, {
    set: (own, name, value) => Reflect.set(own, name, value),
    get(own, name) {
      const member: unknown = name === 'read' ? read : Reflect.get(own, name);
      if (typeof member !== 'function') return member;
      return (...given: unknown[]): unknown => {
        const result: unknown = member.apply(own, given);
        return shift !== undefined && result instanceof Promise ? resumeShifted(shift, result) : result;
      };
    },
  });
  return operator.run(input, {
    ...context,
    store,
    get times() {
      if (--callsLeft < 0) throw new Runaway(context.batchId);
      return context.times;
    },
  });
}
