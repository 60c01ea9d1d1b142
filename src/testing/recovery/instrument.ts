import type { ColumnBatch } from '../../columns/batch.js';
import type { Operator, OperatorContext, Slot, TestHooks } from '../../contracts/operator.js';
import { rewriteGraph } from '../../engine/graph.js';
import type { QueryPlan } from '../../engine/plan.js';
import { RunawayTimers } from './violations.js';

// A key may fire this many timers in a batch, plus one for each input row and two for each timer that it had stored.
const MAX_EXTRA_TIMERS = 200;
const TIMER_BYTES = 16;

/**
 * The job with a limit on its timers, and with `Date` off by `shift` in its own functions. mapBatch keeps the true
 * time, since a rate limit or a deadline in a lookup must not see the clock jump.
 */
export function instrumented(job: QueryPlan, shift?: number): QueryPlan {
  const instrument = (operator: Operator): Operator => ({
    ...operator,
    run: (input, context) =>
      operator.kind === 'rowFunction'
        ? withShiftedDate(shift, () => operator.run(input, context))
        : operator.run(input, { ...context, testHooks: hooksFor(input, context, shift) }),
  });
  return { ...job, graphFor: (schema) => rewriteGraph(job.graphFor(schema), (operator) => [instrument(operator)]) };
}

function hooksFor(input: ColumnBatch, { store, batchId }: OperatorContext, shift: number | undefined): TestHooks {
  const fired = new Map<Slot, number>();
  return {
    callUser(work) {
      fired.clear();
      withShiftedDate(shift, work);
    },
    beforeTimer(slot) {
      const count = (fired.get(slot) ?? 0) + 1;
      const record = store.read(slot);
      const storedTimers = record ? (record.end - record.at) / TIMER_BYTES : 0;
      if (count > MAX_EXTRA_TIMERS + input.length + 2 * storedTimers) throw new RunawayTimers(batchId);
      fired.set(slot, count);
    },
  };
}

/** Zero outside `withShiftedDate`, so that a proxy which some module has kept tells the true time. */
let currentShift = 0;
const proxies = new WeakMap<DateConstructor, DateConstructor>();

/** `work` must be synchronous, so that no other code sees the false time. */
function withShiftedDate<T>(shift: number | undefined, work: () => T): T {
  if (shift === undefined) return work();
  const real = Date;
  currentShift = shift;
  Reflect.set(globalThis, 'Date', proxyOf(real));
  try {
    return work();
  } finally {
    currentShift = 0;
    Reflect.set(globalThis, 'Date', real);
  }
}

/** `real` may be a test runner's fake. It still makes the dates, so `instanceof` and the store accept them. */
function proxyOf(real: DateConstructor): DateConstructor {
  const now = (): number => real.now() + currentShift;
  const proxy =
    proxies.get(real) ??
    new Proxy(real, {
      get: (_, name) => (name === 'now' ? now : Reflect.get(real, name)),
      apply: () => new real(now()).toString(),
      construct: (_, given, kind) => Reflect.construct(real, given.length > 0 ? given : [now()], kind),
    });
  proxies.set(real, proxy);
  return proxy;
}
