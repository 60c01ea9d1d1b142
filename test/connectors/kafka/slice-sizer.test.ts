import { expect, test } from 'vitest';
import { SliceSizer } from '../../../src/connectors/kafka/client/slice-sizer.js';

/** A sizer on a clock that moves only while a slice stalls. */
function setUp() {
  let now = 0;
  const sizer = new SliceSizer({ context: { scheduler: { now: () => now } }, throttledMillis: 0 });
  const chunkOf = (records, bytes) => {
    const record = Buffer.alloc(4 + bytes);
    record.writeUInt32LE(bytes);
    return Buffer.concat(Array(records).fill(record));
  };
  return {
    sizer,
    send: (records, bytes) => sizer.sendSlice(chunkOf(records, bytes), 0, async () => undefined),
    async stall(records, bytes) {
      const started = sizer.now();
      const timeOut = async () => {
        now += sizer.responseMillis;
        throw new Error('no answer');
      };
      await expect(sizer.sendSlice(chunkOf(records, bytes), 0, timeOut)).rejects.toThrow('no answer');
      sizer.noteFailure(started);
    },
  };
}

test('outages of a job with few rows do not lengthen its transactions, nor its wait for a broker', async () => {
  const { sizer, send, stall } = setUp();
  for (let outage = 0; outage < 3; outage++) {
    await stall(5, 100);
    await send(5, 100);
  }
  expect([sizer.timeoutMillis, sizer.responseMillis]).toEqual([60_000, 35_000]);
});

test.each([
  ['one large record', 1, 700_000, 1],
  ['the least slice of small records', 10_000, 100, 2],
])('%s gets more time once it has been too slow', async (_, records, bytes, failures) => {
  const { sizer, stall } = setUp();
  for (let i = 0; i < failures; i++) await stall(records, bytes);
  expect(sizer.timeoutMillis).toBe(240_000);
});
