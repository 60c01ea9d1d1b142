import { fromKafka, t } from 'millrace';
import protobuf from 'protobufjs';
import { expect, test } from 'vitest';
import { failure } from '../../support/jobs.js';
import { reader } from '../../support/kafka.js';
import { describeWith, javaTool, newTopic } from '../../support/services.js';

const Reading = protobuf
  .parse('syntax = "proto3"; message Reading { int64 id = 1; double watts = 2; }')
  .root.lookupType('Reading');
const decode = (bytes) => Reading.decode(bytes);

describeWith('kafka', 'decode', () => {
  test('reads Protobuf beside the key and the metadata, and rejects what it cannot', async () => {
    const topic = await newTopic();
    const whole = Reading.encode(Reading.fromObject({ id: '9007199254740993', watts: 1.5 })).finish();
    const cut = Buffer.from(whole.subarray(0, -1));
    await javaTool().send(
      topic,
      [whole, cut, null, Buffer.alloc(0)].map((value) => ({ key: 'oven', value })),
    );
    const read = reader(topic, { id: t.bigint(), watts: t.double(), meter: t.string(), at: t.int().from('$offset') });
    const { rows, rejected } = await read({ decode, keyColumn: 'meter' });
    expect(rows).toEqual([
      { id: 9007199254740993n, watts: 1.5, meter: 'oven', at: 0 },
      { id: 0n, watts: 0, meter: 'oven', at: 3 },
    ]);
    expect(rejected).toMatchObject([
      { reason: expect.stringMatching(/^decode failed: .*base64$/), key: 'oven', raw: cut.toString('base64') },
    ]);
  });
});

test.each([
  [{ decode, format: 'json' }, 'decode and format'],
  [{ decode, schemaRegistry: 'http://localhost:8081' }, 'decode and schemaRegistry'],
  [{ decode: async () => ({}) }, 'decode must not be async'],
  [{ decode: 'protobuf' }, 'decode must be a function'],
])('%o is refused', (options, message) => {
  expect(() => fromKafka({ brokers: 'localhost:9092', topic: 'meters', ...options })).toThrow(
    expect.objectContaining(failure('INVALID_OPTION', message)),
  );
});
