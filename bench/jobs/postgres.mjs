// node postgres.mjs <CSV file> <url> <table> <checkpoint>: appends every row. The password is PGPASSWORD.
import { fromFiles, readStream, t, toPostgres } from 'millrace';

const [input, url, table, checkpoint] = process.argv.slice(2);
const query = await readStream(fromFiles(input), { ts: t.timestamp(), usr: t.string(), tmp: t.double() })
  .writeStream(toPostgres({ url, table }), { trigger: 'availableNow', checkpoint })
  .start();
query.progress$.subscribe((progress) => console.log(JSON.stringify(progress)));
await query.awaitTermination();
