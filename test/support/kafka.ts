import { createHash } from 'node:crypto';
import { fromKafka, fromObservable, readStream, t, toKafka } from 'millrace';
import { from } from 'rxjs';
import { onTestFinished, vi } from 'vitest';
import { startKafkaProxy } from '../../services/kafka-proxy.mjs';
import { Producer } from '../../src/connectors/kafka/client/producer.js';
import { readLines, scratch } from './folders.js';
import { finish, nowhere } from './jobs.js';
import { javaTool, kafka } from './services.js';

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

export const labelled = { n: t.int(), id: t.string().nullable() };
export const rowsOf = (from, to) => numbers(from, to).map((n) => ({ n, id: null }));
/** Text that no codec makes much smaller. */
export const noise = (seed, length) =>
  createHash('shake128', { outputLength: length }).update(`${seed}`).digest('base64').slice(0, length);
export const sink = (topic, options = {}) => toKafka({ brokers: [kafka.address], topic, ...options });
export const write = (rows, target, checkpoint = scratch()(), own = labelled, environment = {}) =>
  finish(
    readStream(fromObservable(from(rows)), own).writeStream(target, { trigger: 'availableNow', checkpoint }),
    environment,
  );
export const committed = async (topic) => parsed(await javaTool().consume(topic)).map(({ n }) => n);

/** In front of the shared broker, until the test ends. */
export async function proxy(options) {
  const started = await startKafkaProxy(kafka.address, options);
  onTestFinished(started.stop);
  return started;
}

/** Makes one call of a producer's method fail, before or after it has taken effect. */
export function failOnce(method, when, error = new Error('crash'), nth = 1) {
  const real = Producer.prototype[method];
  let calls = 0;
  vi.spyOn(Producer.prototype, method).mockImplementation(async function (...args) {
    if (++calls !== nth) return real.apply(this, args);
    if (when === 'after') await real.apply(this, args);
    throw error;
  });
}
