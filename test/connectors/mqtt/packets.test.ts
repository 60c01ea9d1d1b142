import { createRequire } from 'node:module';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MalformedPacket, PacketSplitter, PUBLISH } from '../../../src/connectors/mqtt/client/packets.js';

// The encoder that mqtt.js uses.
const { generate } = createRequire(createRequire(import.meta.url).resolve('mqtt'))('mqtt-packet');

function messagesIn(parts, version) {
  const messages = [];
  const splitter = new PacketSplitter((packet) => {
    if (packet.type !== PUBLISH) return;
    packet.readPublish(version);
    const { data, qos, id, topicStart, topicEnd, payloadStart, end, skipped } = packet;
    const payload = Buffer.from(data.subarray(payloadStart, end));
    messages.push({ topic: data.toString('utf8', topicStart, topicEnd), qos, id, payload, skipped });
  });
  for (const part of parts) splitter.write(part);
  return messages;
}

test('messages are read as mqtt.js writes them, wherever the bytes are cut', () => {
  const message = fc.record({
    topic: fc.string({ unit: 'grapheme', minLength: 1 }),
    qos: fc.constantFrom(0, 1, 2),
    messageId: fc.integer({ min: 1, max: 65_535 }),
    payload: fc.constantFrom(0, 1, 120, 20_000).map((size) => Buffer.alloc(size, 0xff)),
    properties: fc.constantFrom(undefined, { contentType: 'x'.repeat(200) }),
  });
  const sizes = fc.array(fc.constantFrom(1, 2, 3, 100, 30_000), { minLength: 1 });
  fc.assert(
    fc.property(fc.array(message, { maxLength: 5 }), fc.constantFrom(4, 5), sizes, (sent, protocolVersion, cuts) => {
      const packets = sent.flatMap((each) => [{ cmd: 'publish', ...each }, { cmd: 'pingresp' }]);
      const bytes = Buffer.concat(packets.map((packet) => generate(packet, { protocolVersion })));
      const parts = [];
      for (let at = 0; at < bytes.length; at += parts.at(-1).length)
        parts.push(bytes.subarray(at, at + cuts[parts.length % cuts.length]));
      const digest = ({ topic, qos, id, messageId, payload }) => [
        topic,
        qos,
        id ?? (qos && messageId),
        payload.toString('hex'),
      ];
      expect(messagesIn(parts, protocolVersion).map(digest)).toEqual(sent.map(digest));
    }),
  );
});

test('of the longest packet that there can be, only a start is kept', () => {
  const [size, megabyte] = [2 ** 28 - 1, Buffer.alloc(2 ** 20)];
  const head = Buffer.of(0x32, 0xff, 0xff, 0xff, 0x7f, 0, 1, 0x61, 0, 7);
  const next = generate({ cmd: 'publish', topic: 'b', payload: 'on' });
  const [first, second] = messagesIn([head, ...Array(255).fill(megabyte), megabyte.subarray(6), next], 4);
  expect([first.id, first.payload.length + first.skipped]).toEqual([7, size - 5]);
  expect(first.payload.length).toBeLessThan(18 * 2 ** 20);
  expect(second).toMatchObject({ topic: 'b', payload: Buffer.from('on'), skipped: 0 });
});

test.each([
  ['a length of five bytes', [0x30, 0x80, 0x80, 0x80, 0x80, 1]],
  ['a topic that is longer than its packet', [0x30, 3, 0, 9, 0x61]],
  ['no topic', [0x30, 0]],
  ['QoS 3', [0x36, 6, 0, 1, 0x61, 0, 1, 0]],
])('a packet with %s is malformed', (_, bytes) => {
  for (const version of [4, 5]) expect(() => messagesIn([Buffer.from(bytes)], version)).toThrow(MalformedPacket);
});
