// Holds the first event of a key, emits it five seconds of event time later, and then forgets the key.
import { type Event, SECOND, timedEvents } from './events.js';

const HOLD = 5 * SECOND;

export const builtIn = timedEvents.deduplicate({ key: 'id', within: HOLD, hold: true });

export const byHand = timedEvents.groupByKey('id').transformWithState(
  {
    *onRows(_id, [event], context) {
      const held = context.value<Event>('held');
      const first = held.get();
      if (first && event.ts < first.ts + HOLD) return;
      // An event at the very time of the timer comes before it.
      if (first) {
        yield first;
        context.deleteTimer(first.ts + HOLD);
      }
      held.update(event);
      context.setTimer(event.ts + HOLD);
    },
    *onTimer(_id, _at, context) {
      const held = context.value<Event>('held');
      yield held.get() as Event;
      held.remove();
    },
  },
  { clock: 'event', ordered: true },
);
