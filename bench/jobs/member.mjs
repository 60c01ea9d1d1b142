// node member.mjs <settings as JSON>: `bands` from a topic, alone or as an instance of a group.
import { fromKafka, readStream, t, toParquet } from 'millrace';

const { url, output, keyColumn, spins = 0, watermark, ...options } = JSON.parse(process.argv[2]);
const [, brokers, topic] = /^kafka:\/\/(.+)\/(.+)/.exec(url);

/** A fixed amount of work, which is not done sooner by waiting for the processor. */
function spin(seed) {
  let value = seed | 1;
  for (let i = 0; i < spins; i++) value = Math.imul(value ^ (value >>> 15), 0x2c1b3c6d);
  return value;
}

const readings = readStream(fromKafka({ brokers, topic, keyColumn }), {
  ts: t.timestamp(),
  usr: t.string(),
  tmp: t.double(),
});
const query = await (watermark ? readings.withWatermark('ts', watermark) : readings.withEventTime('ts'))
  .groupByKey('usr')
  .flatMapGroupsWithState(function* (_user, readings, state) {
    for (const reading of readings) {
      if (spin(reading.ts) === 0) throw new Error('The mixing has reached 0, which it cannot.');
      if (reading.tmp !== state.get()) yield reading;
      state.update(reading.tmp);
    }
  })
  .writeStream(toParquet(output), { trigger: 'availableNow', ...options })
  .start();
query.progress$.subscribe((progress) => console.log(JSON.stringify({ ...progress, at: Date.now() })));
await query.awaitTermination();
const { user, system } = process.cpuUsage();
console.log(JSON.stringify({ cpuSeconds: (user + system) / 1e6 }));
