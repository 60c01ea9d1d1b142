// node run.mjs <job> <input> <output> <batch rows> [trigger]: as SparkPeer. STATE_STORE names the store,
// and UI_PORT the port of a dashboard.
import { avg, count, fromFiles, fromKafka, max, readStream, t, toParquet, tumbling } from 'millrace';

const [name, input, output, batchRows, trigger] = process.argv.slice(2);
const [, brokers, topic] = /^kafka:\/\/(.+)\/(.+)/.exec(input) ?? [];
const source = topic ? fromKafka({ brokers, topic }) : fromFiles(input);
const readings = readStream(source, { ts: t.timestamp(), usr: t.string(), tmp: t.double() });
const events = readStream(source, { id: t.string(), ts: t.timestamp(), amount: t.double() });

const jobs = {
  bands: readings
    .withEventTime('ts')
    .groupByKey('usr')
    .flatMapGroupsWithState(function* (_user, readings, state) {
      for (const reading of readings) {
        if (reading.tmp !== state.get()) yield reading;
        state.update(reading.tmp);
      }
    }),
  ids: events.withWatermark('ts', '10 minutes').dropDuplicatesWithinWatermark('id'),
  distinct: events.dropDuplicates('id'),
  windows: readings
    .withWatermark('ts', '10 seconds')
    .groupByKey('usr')
    .window(tumbling('1 minute'))
    .aggregate({ n: count(), mean: avg('tmp'), top: max('tmp') }),
};

const query = await jobs[name]
  .writeStream(toParquet(output), {
    trigger: trigger ? Number(trigger) : 'availableNow',
    batchRows: Number(batchRows),
    stateStore: process.env.STATE_STORE,
    ui: process.env.UI_PORT ? Number(process.env.UI_PORT) : undefined,
  })
  .start();
query.progress$.subscribe((progress) => console.log(JSON.stringify(progress)));
await query.awaitTermination();
