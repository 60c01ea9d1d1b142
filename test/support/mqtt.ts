import mqtt from 'mqtt';
import { onTestFinished } from 'vitest';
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
