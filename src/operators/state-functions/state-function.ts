import { MillraceError, messageOf } from '../../base/errors.js';
import { describe } from '../../base/text.js';
import { monotonicTime, NEVER } from '../../base/time.js';
import { type Bytes, entryOf, type Field, namesOf } from '../../columns/batch.js';
import { groupBySlot } from '../../columns/grouping.js';
import { KeyTable } from '../../columns/key-table.js';
import { identifyRows } from '../../columns/keys.js';
import { checkPlain } from '../../columns/plain-data.js';
import { RowWriter } from '../../columns/row-writer.js';
import type { Operator, Times } from '../../contracts/operator.js';
import { stateSpec } from '../keyed.js';
import { dropLate, isLateForSpark, sparkTime } from '../late-rows.js';
import { loadRows } from '../load-rows.js';
import { type StateFunctionMetadata, saveSetBack } from '../metadata.js';
import { sortByEventTime } from '../sort-buffer.js';
import { type StateFunctionOptions, StateKernel } from './state-kernel.js';

type InitialState = readonly (readonly [key: unknown, state: unknown])[];

/** Calls a user's function for each key of a batch, and for its timers. Row objects exist for one key at a time. */
export function stateFunction(options: StateFunctionOptions, initial: InitialState): Operator[] {
  const { step, key, time, clock, ordered } = options;
  const state = {
    ...stateSpec(
      step,
      options,
      { records: step === 'transformWithState' ? 'named state' : 'group state' },
      { clock: clock ?? 'none' },
    ),
    version: options.stateVersion,
    migrates: options.migrate !== undefined,
  };
  const initialKeys = encodeInitialKeys(initial, key);
  const limitOf = (times: Times): number =>
    clock === 'processing'
      ? monotonicTime(times)
      : ordered
        ? times.evictionWatermark
        : sparkTime(times.evictionWatermark);
  const operator: Operator<StateFunctionMetadata> = {
    kind: 'stateFunction',
    state,
    hasInitialState: initial.length > 0,
    followsWatermark: clock === 'event',
    // A timer that was set behind the watermark waits for it to move, or an idle query would never rest.
    isDue:
      clock &&
      ((store, times) =>
        store.due.earliest < limitOf(times) &&
        (clock === 'processing' || times.evictionWatermark > times.lateEventsWatermark)),
    outputWatermark: clock && ((store, watermark) => Math.min(watermark, store.holds.earliest)),
    async run(input, context) {
      const { store, times } = context;
      const timely =
        clock === 'event' && !ordered ? dropLate(input, time, context, (at) => isLateForSpark(at, times)) : input;
      const rowSlots = await loadRows(timely, namesOf(key), context, { oftenRepeat: true });
      const groups = groupBySlot(timely, rowSlots, { time, allocate: context.allocate });
      const { slots } = groups;
      const kernel = new StateKernel(groups, options, context);
      const callUser = context.testHooks?.callUser ?? ((work) => work());
      const outdated = context.storedVersion < (state.version ?? 0) && (await store.loadAll());
      if (outdated) callUser(() => kernel.migrate(outdated));
      const isOwned = (i: number): boolean => context.ownsKey?.(entryOf(initialKeys, i)) ?? true;
      const seeded =
        store.operatorMetadata === undefined
          ? [...(await store.load(initialKeys))].filter((slot, i) => isOwned(i) && kernel.seed(slot, initial[i][1]))
          : [];
      store.operatorMetadata = { seeded: true };
      if (clock === 'processing') saveSetBack(context);
      const called = new Set(seeded.length > 0 ? slots : []);
      callUser(() => {
        kernel.processGroups(slots);
        for (const slot of seeded) if (!called.has(slot)) kernel.callWithoutRows(slot);
      });
      const due = clock ? await store.loadDue(times.draining ? NEVER : limitOf(times), false) : [];
      callUser(() => {
        for (const slot of due) kernel.fireTimers(slot, limitOf(times));
      });
      return kernel.finish();
    },
  };
  return ordered ? [sortByEventTime(state, time as string, true), operator] : [operator];
}

function encodeInitialKeys(initial: InitialState, fields: readonly Field[]): Bytes {
  const table = new KeyTable();
  const rows = new RowWriter(fields);
  for (const pair of initial) {
    try {
      const [key, state] = pair;
      const cells = fields.length === 1 ? [key] : (key as unknown[]);
      rows.add(Object.fromEntries(fields.map((field, i) => [field.name, cells[i]])));
      checkPlain(state);
    } catch (error) {
      throw new MillraceError(
        'INVALID_OPTION',
        `initialState must be [key, state] pairs, and ${describe(pair)} is none: ${messageOf(error)}`,
      );
    }
  }
  const twice = identifyRows(rows.finish(), namesOf(fields), table).findIndex((id, row) => id !== row);
  if (twice >= 0)
    throw new MillraceError(
      'INVALID_OPTION',
      `initialState has the key ${describe(initial[twice][0])} twice. Give it once.`,
    );
  return table.toBytes();
}
