// node ids.mjs <input> <output> <batch rows>. Prints the rows of state after each batch.
import { fromFiles, readStream, t, toParquet } from 'millrace';

const [input, output, batchRows] = process.argv.slice(2);

const query = await readStream(fromFiles(input), { id: t.string(), ts: t.timestamp(), amount: t.double() })
  .withWatermark('ts', '10 minutes')
  .dropDuplicatesWithinWatermark('id')
  .writeStream(toParquet(output), { trigger: 'availableNow', batchRows: Number(batchRows) })
  .start();
query.progress$.subscribe(({ stateRows }) => console.log(stateRows));
await query.awaitTermination();
