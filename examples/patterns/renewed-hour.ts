// Drops an event whose two-column key was seen in the last hour of event time. Each duplicate renews the hour.
import { timedEvents } from './events.js';

export const builtIn = timedEvents.deduplicate({ key: ['id', 'part'], within: '1 hour', renew: true });

export const byHand = timedEvents.groupByKey('id', 'part').transformWithState(
  {
    *onRows(_key, [event], context) {
      const seen = context.value<true>('seen', { ttl: '1 hour' });
      if (!seen.exists) yield event;
      seen.update(true);
    },
  },
  { clock: 'event', ordered: true },
);
