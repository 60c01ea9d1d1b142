// `node demo.mjs --ui 4040`: plays readings into a file as they happen, and follows it with the dashboard on.
import { appendFileSync } from 'node:fs';
import { fromFiles, readStream, t, toParquet } from 'millrace';
import { Bands } from './demo-bands.mjs';

// The input and the output grow, so a demo that is forgotten has to end.
const LONGEST_MILLIS = 3_600_000;
const INPUT = 'bands.jsonl';

const jobOn = (ui) =>
  readStream(fromFiles(INPUT), { ts: t.timestamp(), usr: t.string(), tmp: t.double() })
    .withWatermark('ts', '2 seconds')
    .dropUnchanged({ key: 'usr', value: 'tmp' })
    .writeStream(toParquet('changes', { rollAfter: '1 minute' }), { name: 'fitness-bands', ui });

/** Works in `folder`, which the caller removes. */
export async function runLive(flags, folder) {
  const [, port] = /^--ui[ =](\d+)$/.exec(flags.join(' ')) ?? [];
  if (port === undefined)
    return fail('The only flag is --ui <port>: node demo.mjs --ui 4040, or npm start -- --ui 4040', 2);
  const home = process.cwd();
  process.chdir(folder);
  try {
    await play(jobOn(Number(port)));
  } catch (error) {
    fail(`millrace: ${error.message}`, 1);
  } finally {
    process.chdir(home);
  }
}

async function play(job) {
  // The listeners stay, since npm passes on the Ctrl-C that the terminal has sent already.
  const over = new Promise((resolve) => {
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, resolve);
    setTimeout(resolve, LONGEST_MILLIS).unref();
  });
  const bands = new Bands();
  const write = (lines) => appendFileSync(INPUT, `${lines.join('\n')}\n`);
  write(bands.past(Date.now()));

  const query = await job.start();
  console.log(
    'Fitness bands are reporting. Open the dashboard, and search for the key band-007. Ctrl-C ends the demo.',
  );
  const ticks = setInterval(() => write(bands.lines(Date.now())), 1000);
  void over.then(() => query.stop());
  await query.awaitTermination().finally(() => clearInterval(ticks));
  console.log('The demo has ended, and its files are removed.');
}

function fail(message, status) {
  console.error(message);
  process.exitCode = status;
}
