// node bands.mjs <input> <output> <batch rows>
import { fromFiles, readStream, t, toParquet } from 'millrace';

const [input, output, batchRows] = process.argv.slice(2);

const query = await readStream(fromFiles(input), { ts: t.timestamp(), usr: t.string(), tmp: t.double() })
  .withEventTime('ts')
  .groupByKey('usr')
  .flatMapGroupsWithState(function* (_user, readings, state) {
    for (const reading of readings) {
      if (reading.tmp !== state.get()) yield reading;
      state.update(reading.tmp);
    }
  })
  .writeStream(toParquet(output), { trigger: 'availableNow', batchRows: Number(batchRows) })
  .start();
await query.awaitTermination();
