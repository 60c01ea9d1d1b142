// A producer numbers its messages in `value`, and sends some again. One number of state drops them all.
import type { GroupState } from 'millrace';
import { events } from './events.js';

export const fresh = events.groupByKey('id').flatMapGroupsWithState(function* (
  _producer,
  messages,
  highest: GroupState<number>,
) {
  for (const message of messages) {
    if (message.value <= (highest.get() ?? -Infinity)) continue;
    highest.update(message.value);
    yield message;
  }
});
