import { ByteReader, ByteWriter } from '../base/bytes.js';
import { describe } from '../base/text.js';
import type { Field } from '../columns/batch.js';
import { type Groups, groupRows } from '../columns/grouping.js';
import { readKey } from '../columns/keys.js';
import { type AnyRow, RowReader } from '../columns/row-reader.js';
import { RowWriter } from '../columns/row-writer.js';
import type { Operator, OperatorContext, StateStore } from '../contracts/operator.js';
import { functionFailed } from './failure.js';
import { type GroupState, KeyState } from './group-state.js';
import { type Keyed, stateSpec } from './keyed.js';

export interface StateFunction extends Keyed {
  readonly step: 'flatMapGroupsWithState' | 'mapGroupsWithState';
  readonly output: readonly Field[];
  readonly call: (key: unknown, rows: AnyRow[], state: GroupState<unknown>) => unknown;
}

/** Calls a user's function once for each key of a batch. Row objects exist only for the key in hand. */
export function stateFunction(options: StateFunction): Operator {
  const state = stateSpec(options.step, options);
  const keyNames = options.key.map((field) => field.name);
  return {
    state,
    async run(input, context) {
      const store = context.state(state);
      const groups = groupRows(input, keyNames, options.time);
      const slots = await store.load(groups.keys);
      const out = new RowWriter(options.output);
      callGroups(options, groups, slots, store, out, context);
      return out.finish();
    },
  };
}

function callGroups(
  options: StateFunction,
  { count, keys, rows, starts, order }: Groups,
  slots: Uint32Array,
  store: StateStore,
  out: RowWriter,
  { batchId, clock }: OperatorContext,
): void {
  const { step, call } = options;
  const keyReader = new ByteReader(keys.data);
  const reader = new RowReader(rows);
  const record = new ByteWriter();
  for (let group = 0; group < count; group++) {
    const key = readKey(keyReader, options.key);
    const own = new KeyState(store.read(slots[group]), clock);
    try {
      const result = call(key, reader.rows(order, starts[group], starts[group + 1]), own);
      if (step === 'mapGroupsWithState') out.add(result);
      else out.addAll(result);
      record.length = 0;
      if (own.changed && own.exists) own.save(record);
    } catch (error) {
      throw functionFailed(error, { step, batchId, key: describe(key), place: rows.placeOf?.(order[starts[group]]) });
    }
    if (record.length > 0) store.write(slots[group], record);
    else if (own.changed) store.remove(slots[group]);
  }
}
