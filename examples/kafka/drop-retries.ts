// Producers retry, so an event may come twice. Its id is remembered until an hour has passed without it.
import { fromKafka, readStream, toKafka } from 'millrace';
import { brokers, event } from './events.js';

export default readStream(fromKafka({ brokers, topic: 'raw_events' }), event)
  .withEventTime('ts')
  .deduplicate({ key: 'event_id', within: '1 hour', renew: true })
  .writeStream(toKafka({ brokers, topic: 'deduped_events', keyColumn: 'event_id' }), {
    checkpoint: 'drop-retries_checkpoint',
  });
