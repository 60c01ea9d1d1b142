// Drops a message whose id was first seen less than ten minutes ago, by the clock on the wall.
import { events, MINUTE } from './events.js';

export const builtIn = events.deduplicate({ key: 'id', within: '10 minutes', clock: 'processing' });

export const byHand = events.groupByKey('id').transformWithState(
  {
    *onRows(_id, [first], context) {
      const seen = context.value<true>('seen', { ttl: 10 * MINUTE });
      if (seen.exists) return;
      seen.update(true);
      yield first;
    },
  },
  { clock: 'processing' },
);
