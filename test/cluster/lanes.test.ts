import { expect, test } from 'vitest';
import { Lanes } from '../../src/cluster/shuffle/lanes.js';
import { randomFrom } from '../durability/growing-input.js';
import { numbers } from '../support/kafka.js';

const SENDERS = 4;
const SPLIT = 'shuffle[0]';

/** `log` has the sender of each record, and null for a transaction's marker. A fetch gives five offsets. */
function lanesOver(log, stored, opened = []) {
  return new Lanes(SPLIT, SENDERS, stored, (from, to) => {
    opened.push(from);
    let fetched = from;
    return {
      offset: from,
      next() {
        while (this.offset < fetched) {
          const offset = this.offset++;
          this.record = { offset, value: log[offset], valueLength: 1 };
          if (log[offset] !== null) return true;
        }
        return false;
      },
      async refill() {
        fetched = Math.min(to, fetched + 5);
      },
    };
  });
}

async function read(lanes, wants = () => true, steps = Number.POSITIVE_INFINITY) {
  const offsets = [];
  const take = (lane, _, offset) => wants(lane) && offsets.push(offset) > 0;
  for (let step = 0; step < steps; step++)
    if ((await lanes.step({ wants, take, laneOf: (sender) => sender })) === undefined) break;
  return offsets;
}

const logOf = (random) => numbers(0, 200).map(() => (random() < 0.2 ? null : Math.floor(SENDERS * random())));
const recordsOf = (log, sender) => log.flatMap((each, offset) => (each === sender ? offset : []));

test('senders that are level share one fetcher, one range and one position', async () => {
  const opened = [];
  const lanes = lanesOver(logOf(randomFrom(1)), new Map(), opened);
  lanes.extendTo(200);
  await read(lanes);
  expect(opened).toEqual([0]);
  expect(lanes.readSince([0, 0, 0, 0])).toEqual({
    ranges: [{ split: SPLIT, from: 0, to: 200 }],
    moved: new Map([[SPLIT, 200]]),
  });
});

test('through pauses and restarts, each record is taken once and in order, and each batch can be replayed', async () => {
  for (let seed = 1; seed <= 50; seed++) {
    const random = randomFrom(seed);
    const [log, stored, taken] = [logOf(random), new Map(), []];
    let lanes = lanesOver(log, stored);
    for (let end = 0; lanes.lowest < log.length; ) {
      if (random() < 0.3) lanes = lanesOver(log, stored);
      if (random() < 0.5) {
        end = Math.min(log.length, end + Math.floor(40 * random()));
        lanes.extendTo(end);
      }
      const before = [...lanes.positions];
      const isPaused = before.map(() => random() < 0.4);
      const offsets = await read(lanes, (lane) => !isPaused[lane], 30 * random());
      taken.push(...offsets);
      const { ranges, moved } = lanes.readSince(before);
      for (const [split, position] of moved) position === null ? stored.delete(split) : stored.set(split, position);

      const again = lanesOver(log, new Map());
      again.rewindTo(ranges);
      expect(await read(again)).toEqual(offsets.toSorted((a, b) => a - b));
      expect(again.readSince(before)).toEqual({ ranges, moved });
    }
    for (const sender of numbers(0, SENDERS))
      expect(taken.filter((offset) => log[offset] === sender)).toEqual(recordsOf(log, sender));
    expect([...stored]).toEqual([[SPLIT, log.length]]);
  }
});
