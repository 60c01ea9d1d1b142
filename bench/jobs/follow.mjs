// Forked with --expose-gc: follow.mjs <input> <output> <trigger>. A query that answers its parent's questions.
import { existsSync, readdirSync } from 'node:fs';
import { fromFiles, readStream, t, toParquet } from 'millrace';

const [input, output, trigger] = process.argv.slice(2);

const started = performance.now();
const query = await readStream(fromFiles(input), { ts: t.timestamp(), usr: t.string(), tmp: t.double() })
  .withEventTime('ts')
  .dropUnchanged({ key: 'usr', value: 'tmp' })
  .writeStream(toParquet(output), { trigger })
  .start();
await query.processAllAvailable();
process.send({ startMillis: performance.now() - started });
query.progress$.subscribe((progress) => process.send(progress));
query.awaitTermination().finally(() => process.disconnect());

const answers = {
  process: () => void query.processAllAvailable(),
  stop: () => void query.stop(),
  cpu: () => process.send(process.cpuUsage()),
  sample() {
    globalThis.gc();
    const { rss, heapUsed } = process.memoryUsage();
    process.send({ rss, heapUsed, openFiles: existsSync('/dev/fd') ? readdirSync('/dev/fd').length : Number.NaN });
  },
};
process.on('message', (question) => answers[question]());
process.on('disconnect', answers.stop);
