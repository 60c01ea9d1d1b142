// Inserts each of the deduplicated events once, into the table of events.sql.
import { fromKafka, readStream, toClickHouse } from 'millrace';
import { brokers, event } from './events.js';

const {
  CLICKHOUSE_URL: url = 'http://localhost:8123',
  CLICKHOUSE_USER: username,
  CLICKHOUSE_PASSWORD: password,
} = process.env;

export default readStream(fromKafka({ brokers, topic: 'deduped_events' }), event).writeStream(
  toClickHouse({ url, table: 'events', username, password }),
  { checkpoint: 'into-clickhouse_checkpoint' },
);
