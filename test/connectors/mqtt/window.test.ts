import { VirtualTimeScheduler } from 'rxjs';
import { expect, test } from 'vitest';
import { RECEIVE_MAXIMUM } from '../../../src/connectors/mqtt/client/connection.js';
import { WindowWatcher } from '../../../src/connectors/mqtt/window.js';

const MILLIS = 60_000;
const BATCH_MILLIS = 5;

/** A minute of a broker and a query, by the millisecond. `published(now)` gives the number of new messages. */
async function simulate({ window, published, trigger, releaseMillis = 1 }) {
  const scheduler = new VirtualTimeScheduler(undefined, 0);
  const result = { batches: 0, longestQueue: 0 };
  let [queued, inFlight, isDue, busyUntil, polled] = [0, 0, false, 0, 0];
  const flow = { unacknowledged: 0, ping: () => new Promise((resolve) => scheduler.schedule(resolve, 1)) };
  const watcher = new WindowWatcher(flow, scheduler, () => (isDue = true));
  for (let now = 1; now <= MILLIS; now++) {
    scheduler.maxFrames = now;
    scheduler.schedule(() => undefined, 1);
    scheduler.flush();
    await Promise.resolve();
    for (queued += published(now); queued > 0 && inFlight < window; queued--, inFlight++) {
      flow.unacknowledged++;
      watcher.onArrival();
    }
    result.longestQueue = Math.max(result.longestQueue, queued);
    if (now === busyUntil) {
      const count = polled;
      watcher.observe(() => (flow.unacknowledged -= count));
      scheduler.schedule(() => (inFlight -= count), releaseMillis);
    }
    isDue ||= now % trigger === 0;
    if (!isDue || now < busyUntil) continue;
    [isDue, polled] = [false, flow.unacknowledged];
    watcher.onPoll();
    if (polled === 0) continue;
    busyUntil = now + BATCH_MILLIS;
    result.batches++;
  }
  return result;
}

const every =
  (millis, count = 1) =>
  (now) =>
    now % millis === 0 ? count : 0;

test.each([
  ['one message a second', every(1000)],
  ['five a second', every(200)],
  ['a hundred a second', every(10)],
  ['fifty at once, each second', every(1000, 50)],
])('light traffic keeps to the trigger, but for a few early batches: %s', async (_, published) => {
  const { batches } = await simulate({ window: RECEIVE_MAXIMUM, published, trigger: 19_999 });
  expect(batches).toBeLessThanOrEqual(3 + 6);
});

test.each([
  [20, every(1), 1],
  [20, every(100), 1],
  [20, every(1000, 500), 1],
  [32, every(2), 10],
  [1000, every(1, 5), 1],
])('a window of %i that nobody announces does not fill a queue of 1,000', async (window, published, releaseMillis) => {
  const { batches, longestQueue } = await simulate({ window, published, trigger: MILLIS, releaseMillis });
  const messages = Array.from({ length: MILLIS }, (_, now) => published(now + 1)).reduce((a, b) => a + b);
  expect(longestQueue).toBeLessThan(1000);
  expect(batches).toBeLessThanOrEqual(messages / window + 6);
});

test('a window of one is found at the first trigger', async () => {
  const { longestQueue } = await simulate({ window: 1, published: every(20), trigger: 1000 });
  expect(longestQueue).toBeLessThanOrEqual(50);
});

test('a window that was asked for never fills', async () => {
  expect(await simulate({ window: RECEIVE_MAXIMUM, published: every(1, 10), trigger: MILLIS })).toEqual({
    batches: Math.ceil((10 * MILLIS) / (RECEIVE_MAXIMUM / 2)),
    longestQueue: 0,
  });
});
