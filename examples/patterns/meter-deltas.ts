// Turns a meter's running total into what was used since the reading before. `ordered` waits for one that is late.
import type { GroupState } from 'millrace';
import { timedEvents } from './events.js';

export const deltas = timedEvents.groupByKey('id').flatMapGroupsWithState(
  function* (_meter, readings, total: GroupState<number>) {
    for (const reading of readings) {
      const before = total.get();
      // A total that falls is a meter that has started again from zero.
      if (before !== undefined) yield { ...reading, value: reading.value - (reading.value < before ? 0 : before) };
      total.update(reading.value);
    }
  },
  { ordered: true },
);
