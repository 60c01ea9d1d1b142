import { asyncScheduler, Subscription } from 'rxjs';
import { expect, test } from 'vitest';
import { Interrupted } from '../../src/base/errors.js';
import { RetryableError, withRetry } from '../../src/base/retry.js';
import { openObjects } from '../../src/storage/locations.js';
import { failure } from '../support/jobs.js';

const MINUTE = 60_000;

/** A server that is down until the time `backAt`, and a clock that jumps over each pause. */
function outage({ backAt = Number.POSITIVE_INFINITY, wasReached = true, ...changes } = {}) {
  let now = 0;
  const outages = [];
  const logged = [];
  const server = { name: 'The server', wasReached };
  const request = async () => (now < backAt ? Promise.reject(new RetryableError('refused')) : 'answer');
  const context = {
    follows: false,
    stopping: new AbortController().signal,
    scheduler: {
      now: () => now,
      schedule(work, delay) {
        now += delay;
        queueMicrotask(work);
        return Subscription.EMPTY;
      },
    },
    warn: (_topic, _message, outage) => outages.push(outage),
    log: (line) => logged.push(line),
    randomId: () => 'ff',
    openBucket: async () => ({ server, remove: request }),
    ...changes,
  };
  return {
    outages,
    logged,
    now: () => now,
    connector: () => withRetry(server, context, request),
    S3: async () => (await openObjects('s3://bucket/out', context)).remove('a'),
  };
}

test.each([
  ['connector', 2],
  ['S3', 5],
])('in a run that ends, a request of the kind %s gives up after %i minutes', async (kind, minutes) => {
  const scenario = outage();
  await expect(scenario[kind]()).rejects.toMatchObject(failure('CONNECTION_FAILED', 'Run again when it is back'));
  expect(Math.floor(scenario.now() / MINUTE)).toBe(minutes);
});

test.each([
  ['connector', 'Check the address'],
  ['S3', 'Check AWS_ENDPOINT_URL'],
])('a request of the kind %s gives up within seconds on a server that was never reached', async (kind, advice) => {
  const scenario = outage({ wasReached: false, follows: true });
  await expect(scenario[kind]()).rejects.toMatchObject(failure('CONNECTION_FAILED', advice));
  expect(scenario.now()).toBeLessThan(10_000);
  expect(scenario.outages).toEqual([]);
});

test.each([
  ['connector', 'The server is away: refused.'],
  ['S3', 'The server does not serve s3://bucket/out/a: refused.'],
])('a query that keeps running waits out an outage of the kind %s, and warns of both its ends', async (kind, fault) => {
  const scenario = outage({ backAt: 10 * MINUTE, follows: true });
  expect(await scenario[kind]()).toBe('answer');
  expect(scenario.outages[0]).toEqual({ server: 'The server', fault });
  expect(scenario.outages.at(-1)).toEqual({ server: 'The server', fault: undefined });
  expect(scenario.logged).toEqual([]);
});

test('outside a query, an outage of S3 is logged once', async () => {
  const scenario = outage({ backAt: MINUTE, warn: undefined });
  await scenario.S3();
  expect(scenario.logged).toEqual([expect.stringContaining('does not serve s3://bucket/out/a: refused.')]);
});

test.each(['connector', 'S3'])('after a stop, a request of the kind %s outlasts only a brief outage', async (kind) => {
  const stopping = AbortSignal.abort();
  expect(await outage({ backAt: 500, stopping })[kind]()).toBe('answer');
  await expect(outage({ backAt: MINUTE, stopping })[kind]()).rejects.toBeInstanceOf(Interrupted);
});

test('a stop cuts a long pause short', async () => {
  const stopper = new AbortController();
  const schedule = (work, delay) => {
    if (delay < 250) return asyncScheduler.schedule(work);
    // This pause never ends by itself.
    queueMicrotask(() => stopper.abort());
    return new Subscription();
  };
  const scenario = outage({ stopping: stopper.signal, scheduler: { now: () => 0, schedule } });
  await expect(scenario.connector()).rejects.toBeInstanceOf(Interrupted);
});
