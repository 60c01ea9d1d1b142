// From a session's queue of QoS 1 messages to a file: millrace, with its checkpoint, against mosquitto_sub, with none.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import client from 'mqtt';
import { installMosquitto, startMosquitto } from '../services/mosquitto.mjs';
import { ask, inFolder, literal, medians } from './compare.mjs';
import { node } from './install.mjs';
import { measure } from './measure.mjs';
import { printTable, printTargets } from './tables.mjs';

const [DEVICES, IN_FLIGHT] = [1000, 10_000];
// The window that millrace asks for.
const WINDOW = 2 ** 15;

/** A reading's `tmp` is its number, so a sum shows whether each has come once. */
async function publish(url, count) {
  const device = await client.connectAsync(url);
  for (let from = 0; from < count; from += IN_FLIGHT) {
    const sent = Array.from({ length: Math.min(IN_FLIGHT, count - from) }, (_, i) => {
      const reading = { ts: new Date(1.7e12 + from + i), tmp: from + i };
      return device.publishAsync(`bands/user-${i % DEVICES}`, JSON.stringify(reading), { qos: 1 });
    });
    await Promise.all(sent);
  }
  await device.endAsync();
}

const millrace = {
  name: 'millrace, to Parquet',
  subscribe: (broker, output) => node('jobs/mqtt.mjs', broker.url, output),
  read: (broker, output) => node('jobs/mqtt.mjs', broker.url, output),
  totals: async (output) => (await ask(`SELECT count(*), sum(tmp) FROM ${literal(`${output}/*.parquet`)}`))[0],
};

function mosquittoSub(window) {
  const program = join(installMosquitto(), 'bin/mosquitto_sub');
  const flags = (port) =>
    `-h 127.0.0.1 -p ${port} -V 5 -c -i peer -x 3600 -q 1 -t bands/+ -D connect receive-maximum ${window}`.split(' ');
  return {
    name: `mosquitto_sub, to text, window ${window}`,
    subscribe: ({ port }) => [program, ...flags(port), '-E'],
    read: ({ port }, output, count) => [
      'sh',
      '-c',
      'exec "$@" > "$0"',
      output,
      program,
      ...flags(port),
      '-C',
      `${count}`,
    ],
    totals(output) {
      const lines = readFileSync(output, 'utf8').trimEnd().split('\n');
      return [lines.length, lines.reduce((sum, line) => sum + JSON.parse(line).tmp, 0)];
    },
  };
}

/** Each run has a broker of its own, with the same settings, whose queue is full before the clock starts. */
function timeOf(reader, count, options) {
  return inFolder(options, async (output, folder) => {
    const broker = await startMosquitto();
    try {
      await measure(reader.subscribe(broker, output), folder);
      await publish(broker.url, count);
      const result = await measure(reader.read(broker, output, count), folder);
      const [rows, sum] = (await reader.totals(output)).map(Number);
      if (rows !== count || sum !== (count * (count - 1)) / 2)
        throw new Error(`${reader.name} wrote ${rows} of ${count} messages, or not each of them once.`);
      return result;
    } finally {
      await broker.kill();
    }
  });
}

export async function mqtt(options) {
  const count = Number(options.rows ?? 1_000_000);
  // 20 is mosquitto_sub's own default.
  const readers = [millrace, mosquittoSub(20), mosquittoSub(WINDOW)];
  const runs = readers.map(() => []);
  for (let run = 0; run < Number(options.runs); run++)
    for (const [i, reader] of readers.entries()) runs[i].push(await timeOf(reader, count, options));
  const results = runs.map(medians);
  console.log(`\n## mqtt: ${count.toLocaleString('en')} queued messages at QoS 1\n`);
  printTable(
    ['Reader', 'Seconds', 'Messages a second', 'CPU seconds', 'Peak MB'],
    results.map(({ seconds, cores, megabytes }, i) => [
      readers[i].name,
      seconds.toFixed(2),
      Math.round(count / seconds).toLocaleString('en'),
      (cores * seconds).toFixed(2),
      megabytes.toFixed(0),
    ]),
  );
  const [ours, ...peers] = results.map(({ seconds }) => seconds);
  printTargets([['Share of the rate of mosquitto_sub, at its best window', Math.min(...peers) / ours, { least: 0.5 }]]);
}
