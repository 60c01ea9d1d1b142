// Keeps every message, and flags those whose id was first seen less than ten minutes ago.
import { t } from 'millrace';
import { events, schema } from './events.js';

export const builtIn = events.deduplicate({ key: 'id', within: '10 minutes', clock: 'processing', flag: 'duplicate' });

export const byHand = events.groupByKey('id').transformWithState(
  {
    *onRows(_id, messages, context) {
      const seen = context.value<true>('seen', { ttl: '10 minutes' });
      for (const message of messages) {
        yield { ...message, duplicate: seen.exists };
        if (!seen.exists) seen.update(true);
      }
    },
  },
  { clock: 'processing', output: { ...schema, duplicate: t.boolean() } },
);
