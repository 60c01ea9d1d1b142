// A user's sessions, each closed by half an hour without an event.
import { count, type GroupState, session, t } from 'millrace';
import { MINUTE, timedEvents } from './events.js';

const GAP = 30 * MINUTE;

export const builtIn = timedEvents.groupByKey('id').window(session(GAP)).aggregate({ events: count() });

export const byHand = timedEvents.groupByKey('id').flatMapGroupsWithState(
  function* (id, events, state: GroupState<{ windowStart: number; windowEnd: number; events: number }>) {
    const open = state.get();
    if (open && state.hasTimedOut) {
      yield { id, ...open };
      return state.remove();
    }
    const windowEnd = events[0].ts + GAP;
    state.update({
      windowStart: open?.windowStart ?? events[0].ts,
      windowEnd,
      events: (open?.events ?? 0) + events.length,
    });
    state.setTimeoutTimestamp(windowEnd);
  },
  {
    clock: 'event',
    ordered: true,
    output: { id: t.string(), windowStart: t.timestamp(), windowEnd: t.timestamp(), events: t.int() },
  },
);
