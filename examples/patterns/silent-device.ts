// Reports a device that has sent nothing for five minutes, even if no other device sends anything either.
import { type GroupState, t } from 'millrace';
import { events } from './events.js';

export const silences = events.groupByKey('id').flatMapGroupsWithState(
  function* (id, _readings, heard: GroupState<number>) {
    if (heard.hasTimedOut) {
      yield { id, since: heard.get() as number };
      return heard.remove();
    }
    heard.update(heard.processingTime);
    heard.setTimeoutDuration('5 minutes');
  },
  { clock: 'processing', output: { id: t.string(), since: t.timestamp() } },
);
