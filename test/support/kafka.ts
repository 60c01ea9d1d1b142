import { fromKafka, readStream, t } from 'millrace';
import { readLines, scratch } from './folders.js';
import { finish, nowhere } from './jobs.js';
import { kafka } from './services.js';

export const counted = { n: t.int() };
export const numbers = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);
export const record = (n, more = {}) => ({ value: JSON.stringify({ n }), ...more });
export const records = (from, to, more = {}) => numbers(from, to).map((n) => record(n, more));
export const numbersOf = ({ rows }) => rows.map(({ n }) => n);
export const parsed = (consumed) => consumed.map(({ value }) => JSON.parse(value));

/** Gives a function that reads what is new in a topic, always on the same checkpoint. */
export function reader(topic, schema = counted) {
  const at = scratch();
  return async (options = {}, writeOptions = {}) => {
    const job = readStream(fromKafka({ brokers: [kafka.address], topic, ...options }), schema).writeStream(nowhere, {
      trigger: 'availableNow',
      checkpoint: at('checkpoint'),
      rejected: at('rejected'),
      ...writeOptions,
    });
    return { ...(await finish(job)), rejected: readLines(at('rejected')), checkpoint: at('checkpoint') };
  };
}
