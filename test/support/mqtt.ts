import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { fromMqtt, readStream, t } from 'millrace';
import mqtt from 'mqtt';
import { expect, onTestFinished } from 'vitest';
import { freePort } from '../../services/processes.mjs';
import { PacketSplitter, PUBACK } from '../../src/connectors/mqtt/client/packets.js';
import { readLines, scratch } from './folders.js';
import { finish, nowhere, start } from './jobs.js';
import { startMosquitto } from './services.js';

/** A broker that ends with the test. The options are those of `startMosquitto`. */
export async function ownBroker(options = {}) {
  const broker = await startMosquitto(options);
  onTestFinished(() => broker.kill());
  return broker;
}

const bytesOf = (payload) =>
  typeof payload === 'string' || payload instanceof Uint8Array ? Buffer.from(payload) : JSON.stringify(payload);

/**
 * A device that publishes, at QoS 1 unless told otherwise, and ends with the test. It connects again after a restart of
 * the broker, and sends again what was not acknowledged. A payload is text, bytes, or a value to write as JSON.
 */
export async function publisher(url, options = {}) {
  const client = await mqtt.connectAsync(url, { reconnectPeriod: 50, ...options });
  onTestFinished(() => client.endAsync(true));
  const send = (topic, payload, flags = {}) => client.publishAsync(topic, bytesOf(payload), { qos: 1, ...flags });
  return {
    client,
    /** Resolves once the broker has acknowledged the message. */
    send,
    /** Sends the payloads in order. mosquitto takes only so many unacknowledged QoS 2 messages, so use `send` for those. */
    async sendAll(topic, payloads, flags = {}) {
      for (let at = 0; at < payloads.length; at += 1000)
        await Promise.all(payloads.slice(at, at + 1000).map((payload) => send(topic, payload, flags)));
    },
  };
}

/** The CONNACK of a broker that knows only MQTT 3.1.1, to a client of 5. */
const WRONG_VERSION = Buffer.of(0x20, 2, 0, 1);
const RECEIVE_MAXIMUM = Buffer.of(0x21, 0x80, 0);

/**
 * Stands before a broker, and makes it seem another kind.
 *
 * - `version5`: `'refused'` or `'hangs up'`, as brokers of 3.1.1 do.
 * - `window`: replaces the window that a client of 5 asks for.
 * - `refusesSubscriptions`: each SUBACK of MQTT 5 for one filter says "not authorized".
 *
 * `acknowledged()` counts the PUBACKs of clients. `cut()` drops the connections, and resolves once the broker has seen that.
 */
export async function brokerProxy(broker, { version5, window, refusesSubscriptions } = {}) {
  const pairs = new Set();
  let acknowledged = 0;
  const server = createServer((client) => {
    client.on('error', () => undefined).setNoDelay(true);
    client.once('data', (first) => {
      if (version5 && first[first.indexOf('MQTT') + 4] === 5)
        return client.end(version5 === 'refused' ? WRONG_VERSION : '');
      if (window) first.writeUInt16BE(window, first.indexOf(RECEIVE_MAXIMUM) + 1);
      const upstream = connect(broker.port, '127.0.0.1').setNoDelay(true);
      const pair = {
        client,
        closed: once(
          upstream.on('error', () => client.destroy()),
          'close',
        ).catch(() => undefined),
      };
      const sent = new PacketSplitter(({ type }) => {
        if (type === PUBACK) acknowledged++;
      });
      pairs.add(pair);
      upstream.write(first);
      upstream.on('data', (bytes) => {
        if (refusesSubscriptions && bytes[0] === 0x90) bytes[5] = 0x87;
      });
      client.on('data', (bytes) => sent.write(bytes)).on('close', () => upstream.end().resume());
      client.pipe(upstream).pipe(client);
    });
  });
  const port = await freePort();
  await once(server.listen(port, '127.0.0.1'), 'listening');
  const cut = () => Promise.all([...pairs].map(({ client, closed }) => client.destroy() && closed));
  onTestFinished(() => void cut().then(() => server.close()));
  return { url: `mqtt://127.0.0.1:${port}`, cut, acknowledged: () => acknowledged };
}

/**
 * A job that copies the topics `s/#` with one checkpoint. Each run records what it gives and says, as `start` does, and
 * may override the options of the source and of the query.
 */
export function copyJob(url, schema = { value: t.double() }) {
  const at = scratch();
  const jobOf = ({ sink = nowhere, ...source }, options) =>
    readStream(fromMqtt({ url, topic: 's/#', ...source }), schema).writeStream(sink, {
      checkpoint: at('state'),
      rejected: at('rejected'),
      ...options,
    });
  return {
    at,
    rejected: () => readLines(at('rejected')),
    once: (source = {}, options = {}) => finish(jobOf(source, { trigger: 'availableNow', ...options })),
    async follow(source = {}, options = {}, environment = {}) {
      const run = await start(jobOf(source, { trigger: 20, ...options }), environment);
      onTestFinished(() => run.query.stop());
      return run;
    },
  };
}

export const numbers = (count, from = 0) => Array.from({ length: count }, (_, i) => from + i);
export const valuesOf = ({ rows }) => rows.map(({ value }) => value);
export const eventually = (read) => expect.poll(read, { timeout: 60_000, interval: 10 });

/** A broker, a device that publishes to it, and a job of `copyJob`. */
export async function setUp({ schema, proxy: kind, ...options } = {}) {
  const broker = await ownBroker(options);
  const proxy = kind && (await brokerProxy(broker, kind));
  const device = await publisher(broker.url, options.login);
  return { broker, proxy, device, job: copyJob((proxy ?? broker).url, schema) };
}
