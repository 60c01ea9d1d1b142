import { fromKafka, readStream, t, toKafka } from 'millrace';
import { expect, test } from 'vitest';
import { scratch } from '../../support/folders.js';
import { finish, nowhere } from '../../support/jobs.js';
import { counted, records } from '../../support/kafka.js';
import { describeWith, javaTool, kafka, newTopic, uniqueName } from '../../support/services.js';

const brokers = 'localhost:9092';

test.each([
  [[], /a list of at least one/],
  [['a', 'b', 'a'], /"a" twice/],
  [['a', 'b c'], /topic must be a name.*"b c"/],
  [['a', ['b']], /topic must be a name/],
])('the topics %j are refused', (topic, message) => {
  expect(() => fromKafka({ brokers, topic })).toThrow(message);
});

test('toKafka takes one topic', () => {
  expect(() => toKafka({ brokers, topic: ['a', 'b'] })).toThrow(/topic must be a name/);
});

test('a list of one topic is the same source as that topic', () => {
  const [listed, plain] = [['a'], 'a'].map((topic) => fromKafka({ brokers, topic }));
  expect(listed.parts).toBeUndefined();
  expect(listed.identify('')).toEqual(plain.identify(''));
});

describeWith('kafka', 'the topics of a list', () => {
  test('give their names as $topic, and keep their own offsets in one consumer group', async () => {
    const [a, b, name] = [await newTopic(), await newTopic({ partitions: 2 }), uniqueName()];
    await javaTool().send(a, records(0, 2));
    await javaTool().send(b, [...records(0, 3, { partition: 0 }), ...records(3, 4, { partition: 1 })]);
    const runs = await Promise.all(
      fromKafka({ brokers: kafka.address, topic: [a, b] }).parts.map((part) =>
        finish(
          readStream(part, { ...counted, topic: t.string().from('$topic') }).writeStream(nowhere, {
            trigger: 'availableNow',
            checkpoint: scratch()(),
            name,
          }),
        ),
      ),
    );
    expect(runs.flatMap(({ rows }) => rows.map(({ topic }) => topic))).toEqual([a, a, b, b, b, b]);
    expect(await javaTool().committedOffsets(`millrace-${name}`)).toEqual({ [a]: { 0: 2 }, [b]: { 0: 3, 1: 1 } });
  });
});
