// mqtt.mjs <url> <output>. Copies what the broker has queued to Parquet, and prints each batch's progress.
import { fromMqtt, readStream, t, toParquet } from 'millrace';

const [url, output] = process.argv.slice(2);
const reading = { usr: t.string().from('$topic.1'), ts: t.timestamp(), tmp: t.double() };

const query = await readStream(fromMqtt({ url, topic: 'bands/+' }), reading)
  .writeStream(toParquet(output), { trigger: 'availableNow' })
  .start();
query.progress$.subscribe((progress) => console.log(JSON.stringify(progress)));
await query.awaitTermination();
