import { monotonicTime, NEVER } from '../../base/time.js';
import { namesOf } from '../../columns/batch.js';
import type { Operator, StateSpec, StateStore, Times } from '../../contracts/operator.js';
import { type Clock, type Keyed, stateSpec } from '../keyed.js';
import { closesAtWatermark, dropLate, isLateForSpark, sparkTime } from '../late-rows.js';
import { type DedupMetadata, saveSetBack, updateMetadata } from '../metadata.js';
import { sortByEventTime, sortByTime } from '../sort-buffer.js';
import { DEFAULT_MAX_AHEAD, newestEventTime } from '../watermark.js';
import { DedupKernel, type DedupRule } from './dedup-kernel.js';
import { inSourceOrder, restoreSourceOrder } from './source-order.js';

function specOf(kind: string, keyed: Keyed, traits: StateSpec['traits'] = {}): StateSpec {
  return stateSpec(
    kind,
    keyed,
    { records: 'periods' },
    keyed.key.length > 0 ? traits : { key: 'the whole row', ...traits },
  );
}

function growthWarning({ name }: StateSpec, remedy: string): string {
  return `${name} remembers every key for ever, so its state can only grow. ${remedy}`;
}

/** As in Spark, rows are taken in order of arrival, and a key drops duplicates until the watermark removes it. */
function sparkDedup(state: StateSpec, keyed: Keyed, within: number): Operator<DedupMetadata> {
  const { key, time, watermark } = keyed;
  const rule: DedupRule = { key, time, byEventTime: within < NEVER, within, untilRemoved: true };
  return {
    kind: 'keyed',
    state,
    followsWatermark: watermark !== undefined,
    warning:
      within < NEVER
        ? undefined
        : growthWarning(state, 'dropDuplicatesWithinWatermark, or deduplicate with within, forgets old keys.'),
    async run(input, context) {
      const timely = watermark ? dropLate(input, time, context, (at) => isLateForSpark(at, context.times)) : input;
      const kernel = new DedupKernel(timely, rule, context);
      await kernel.processRows();
      if (watermark) await kernel.release(sparkTime(context.times.evictionWatermark), closesAtWatermark(context.times));
      return kernel.finish();
    },
  };
}

export function dropDuplicates(keyed: Keyed): Operator {
  const { key, time, watermark } = keyed;
  const expires = watermark !== undefined && (key.length === 0 || namesOf(key).some((name) => name === time));
  return sparkDedup(specOf('dropDuplicates', keyed), keyed, expires ? 0 : NEVER);
}

export function dropDuplicatesWithinWatermark(keyed: Keyed, delay: number): Operator {
  return sparkDedup(specOf('dropDuplicatesWithinWatermark', keyed), keyed, delay);
}

interface DeduplicateRule extends Keyed, Pick<DedupRule, 'within' | 'keepsKeyless' | 'renew' | 'hold' | 'flagged'> {
  readonly clock: Clock;
}

function newestOf(store: StateStore<DedupMetadata>): number {
  return store.operatorMetadata?.newest ?? -NEVER;
}

function inOrder(
  unsorted: Operator<DedupMetadata>,
  { time, watermark, within, hold, renew }: DeduplicateRule,
): Operator['inOrder'] {
  const reached = (store: StateStore<DedupMetadata>): number => Math.min(newestOf(store), store.holds.earliest);
  return {
    operators: [
      watermark ? unsorted : { ...unsorted, outputWatermark: reached },
      ...restoreSourceOrder(unsorted.state as StateSpec, time as string, watermark !== undefined),
    ],
    mayWaitForEver: within === NEVER || (hold === 'first' && renew === true),
  };
}

export function deduplicate(options: DeduplicateRule): Operator[] {
  const { time, clock, within, hold, watermark } = options;
  const byEventTime = clock === 'event';
  const byNewest = byEventTime && watermark === undefined;
  // These traits are part of the checkpoint format.
  const state = specOf('deduplicate', options, { clock, 'held row': hold ?? 'none' });
  // Behind a shuffle the newest time is that of the fastest partition, so the source's watermark holds expiry back.
  const nowOf = (store: StateStore<DedupMetadata>, times: Times): number =>
    byNewest
      ? Math.min(newestOf(store), within < NEVER && times.hasSourceWatermark ? times.evictionWatermark : NEVER)
      : byEventTime
        ? times.evictionWatermark
        : monotonicTime(times);
  const unsorted: Operator<DedupMetadata> = {
    kind: 'keyed',
    state,
    warning: within < NEVER ? undefined : growthWarning(state, 'Give it within (--within) to forget old keys.'),
    expiresByNewest: byNewest && within < NEVER ? time : undefined,
    isDue: (store, times) =>
      store.due.earliest < nowOf(store, times) || (!byNewest && store.due.earliest === nowOf(store, times)),
    outputWatermark: hold && ((store, input) => Math.min(input, store.holds.earliest)),
    keeps: () => !hold,
    counts: (store) => ({ stateRows: store.size, heldRows: hold ? store.size : 0 }),
    async run(input, context) {
      const { store, times } = context;
      const rule: DedupRule = {
        ...options,
        byEventTime,
        watchesOrder: byNewest,
        maxEventTime: byNewest ? times.clock + DEFAULT_MAX_AHEAD : NEVER,
      };
      if (!byEventTime) saveSetBack(context);
      // This time was stored while the clock was ahead, and would expire every key at once.
      if (byNewest && newestOf(store) > times.clock + DEFAULT_MAX_AHEAD)
        updateMetadata(store, { newest: -Number.MAX_VALUE });
      const kernel = new DedupKernel(byNewest ? sortByTime(input, time, context.allocate) : input, rule, context);
      if (byNewest) await kernel.release(nowOf(store, times), false);
      await kernel.processRows();
      if (times.draining && hold) await kernel.release(NEVER, false);
      else if (!byNewest) await kernel.release(nowOf(store, times), true);
      if (byNewest) {
        const newest = Math.max(newestOf(store), newestEventTime(input, time as string, DEFAULT_MAX_AHEAD, context));
        if (Number.isFinite(newest)) updateMetadata(store, { newest });
        // The next batch would remove these keys first of all. Removed now, they need not be written.
        if (!hold) await kernel.release(nowOf(store, times), false);
      }
      return kernel.finish();
    },
  };
  const operator: Operator<DedupMetadata> = hold
    ? {
        ...unsorted,
        run: async (input, context) => inSourceOrder(await unsorted.run(input, context), time),
        inOrder: byEventTime ? inOrder(unsorted, options) : undefined,
      }
    : unsorted;
  return byEventTime && watermark ? [sortByEventTime(state, time as string, true), operator] : [operator];
}
