import { inspect } from 'node:util';
import fc from 'fast-check';
import { fromFiles, fromMqtt, readStream, t, toJsonLines } from 'millrace';
import { checkRecovery, testJob } from 'millrace/testing';
import { expect, test } from 'vitest';
import { overlap } from '../../../src/connectors/mqtt/filters.js';
import { settingsOf } from '../../../src/connectors/mqtt/options.js';
import { scratch } from '../../support/folders.js';
import { failure, nowhere } from '../../support/jobs.js';

// No test here connects.
const source = { url: 'mqtt://broker.invalid', topic: 's/#' };
const reading = { room: t.string().from('$topic.1'), value: t.double() };

function errorOf(call) {
  try {
    return call();
  } catch (error) {
    return error;
  }
}

test.each([
  [{ topics: 'a' }, 'no option "topics"'],
  [{ url: 'localhost:1883' }, 'like mqtt://localhost:1883'],
  [{ url: 'ws://localhost' }, 'like mqtt://localhost:1883'],
  [{ url: 'mqtt://ada:hunter2@localhost' }, 'takes no credentials'],
  [{ url: 'mqtt://localhost/sensors' }, 'Give the topic as topic'],
  [{ url: 'mqtts://localhost', ssl: false }, 'ssl is false'],
  [{ password: 'hunter2' }, 'needs username'],
  [{ username: 'ada', password: ['hunter2'] }, 'password must be text'],
  [{ topic: undefined }, 'topic must be'],
  [{ topic: [] }, 'at least one'],
  [{ topic: 'a/#/b' }, '# the last'],
  [{ topic: 'a+' }, '+ is a whole level'],
  [{ topic: '$share/group' }, 'topic must be'],
  [{ topic: ['a/+/c', '$share/group/a/b/#'] }, 'can match the same message'],
  [{ decode: async () => ({}) }, 'decode must not be async'],
  [{ decode: 'cbor' }, 'decode must be a function'],
])('%o is refused, and no password is shown', (options, message) => {
  const error = errorOf(() => fromMqtt({ ...source, ...options }));
  expect(error).toMatchObject(failure('INVALID_OPTION', message));
  expect(inspect(error)).not.toContain('hunter2');
});

test('the port follows from TLS', () => {
  const options = [
    { url: 'mqtt://[::1]' },
    { url: 'mqtts://b/' },
    { url: 'mqtt://b', ssl: true },
    { url: 'mqtts://b:1' },
  ];
  expect(options.map((each) => settingsOf({ ...source, ...each }))).toMatchObject([
    { host: '::1', address: '[::1]:1883', tls: undefined },
    ...['b:8883', 'b:8883', 'b:1'].map((address) => ({ address, tls: {} })),
  ]);
});

test('two filters overlap just if some topic matches both', () => {
  const longer = (topics) => topics.flatMap((topic) => [`${topic}/a`, `${topic}/b`]);
  const topics = [['a', 'b', '$s']];
  while (topics.length < 4) topics.push(longer(topics.at(-1)));
  const matches = (filter, topic) =>
    topic.startsWith('$') === filter.startsWith('$') &&
    new RegExp(
      `^${filter.replace('$', '\\$').replaceAll('+', '[^/]*').replace('/#', '(/.*)?').replace('#', '.*')}$`,
    ).test(topic);
  const filter = fc
    .tuple(fc.constantFrom('a', '$s', '+'), fc.array(fc.constantFrom('a', 'b', '+'), { maxLength: 2 }), fc.boolean())
    .map(([first, rest, isOpen]) => [first, ...rest, ...(isOpen ? ['#'] : [])].join('/'));
  fc.assert(
    fc.property(fc.oneof(filter, fc.constant('#')), filter, (a, b) => {
      expect(overlap(a, b)).toBe(topics.flat().some((topic) => matches(a, topic) && matches(b, topic)));
    }),
  );
});

test('MQTT is refused as a backfill and in a group', async () => {
  const live = readStream(fromMqtt(source), reading, { name: 'live' });
  expect(errorOf(() => live.concat(readStream(fromFiles('in'), reading)).writeStream(nowhere))).toMatchObject(
    failure('INVALID_OPTION', 'cannot come first in concat'),
  );
  const inGroup = async () => live.writeStream(nowhere, { checkpoint: scratch()('state'), group: 'workers' }).start();
  await expect(inGroup()).rejects.toMatchObject(failure('INVALID_OPTION', 'leave group (--group) out'));
});

test('testJob and checkRecovery need no broker', async () => {
  const job = readStream(fromMqtt(source), reading)
    .dropUnchanged({ key: 'room', value: 'value' })
    .writeStream(toJsonLines('out'));
  const driver = await testJob(job);
  const [batch] = await driver.add([20, 20, 21].map((value) => ({ room: 'hall', value })));
  expect(batch.rows).toEqual([20, 21].map((value) => ({ room: 'hall', value })));
  await checkRecovery(job, { numRuns: 3 });
});
