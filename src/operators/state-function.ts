import { ByteReader, ByteWriter } from '../base/bytes.js';
import { describe } from '../base/text.js';
import type { Field } from '../columns/batch.js';
import { groupRows } from '../columns/grouping.js';
import { readKey } from '../columns/keys.js';
import { type AnyRow, rowReader } from '../columns/row-reader.js';
import { RowWriter } from '../columns/row-writer.js';
import type { Operator } from '../contracts/operator.js';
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
  const { step, call } = options;
  const state = stateSpec(step, options);
  const keyNames = options.key.map((field) => field.name);
  return {
    state,
    async run(input, { batchId, clock, state: storeOf }) {
      const store = storeOf(state);
      const { count, keys, starts, order } = groupRows(input, keyNames, options.time);
      const slots = await store.load(keys);
      const keyReader = new ByteReader(keys.data);
      const reader = rowReader(input);
      const out = new RowWriter(options.output);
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
          throw functionFailed(error, {
            step,
            batchId,
            key: describe(key),
            place: input.placeOf?.(order[starts[group]]),
          });
        }
        if (record.length > 0) store.write(slots[group], record);
        else if (own.changed) store.remove(slots[group]);
      }
      return out.finish();
    },
  };
}
