// From a topic of four partitions to Parquet: throughput, the time from produce to visible output, and the cost of idling.
import { mkdirSync, readFileSync, watch } from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import kafkajs from 'kafkajs';
import { startKafka } from '../services/kafka.mjs';
import { ask, compare, fastest, inFolder, isLeftOut, literal, medians } from './compare.mjs';
import { node, sparks } from './install.mjs';
import { cpuSeconds, measure, start } from './measure.mjs';
import { printTable, printTargets } from './tables.mjs';
import { kafkaBands } from './workloads.mjs';

const [TRIGGER, ROWS_A_SECOND, SEND_EVERY] = [100, 10_000, 10];
const [WARM_SECONDS, MEASURED_SECONDS, IDLE_SECONDS] = [25, 15, 20];

export async function withBroker(work) {
  const broker = await startKafka();
  const client = new kafkajs.Kafka({ brokers: [broker.address], logLevel: kafkajs.logLevel.NOTHING });
  let topics = 0;
  async function newTopic(numPartitions = 4) {
    const [admin, topic] = [client.admin(), `bands-${topics++}`];
    await admin
      .createTopics({ topics: [{ topic, numPartitions }], waitForLeaders: false })
      .finally(() => admin.disconnect());
    return `kafka://${broker.address}/${topic}`;
  }
  return work(newTopic, client, broker).finally(() => broker.kill());
}

export function throughput(options) {
  return withBroker(async (newTopic) => {
    const topics = new Map();
    const prepare = async ({ input }) => {
      if (!topics.has(input)) {
        topics.set(input, await newTopic());
        await measure(node('../dist/millrace.js', 'replay', input, '--to', topics.get(input), '--key', 'usr'));
      }
      return topics.get(input);
    };
    return compare('kafka', { ...kafkaBands, prepare }, options);
  });
}

/** Sends readings of 1,000 bands, each a change, and each with the time at which it is handed to the producer. */
async function produce(client, topic, seconds) {
  const producer = client.producer({ createPartitioner: kafkajs.Partitioners.DefaultPartitioner });
  await producer.connect();
  const started = Date.now();
  let sent = 0;
  while (sent < seconds * ROWS_A_SECOND) {
    await sleep(SEND_EVERY);
    const now = new Date();
    const messages = Array.from({ length: Math.floor(((now - started) * ROWS_A_SECOND) / 1000) - sent }, (_, i) => {
      const key = `user-${(sent + i) % 1000}`;
      return { key, value: `{"ts":"${now.toISOString()}","usr":"${key}","tmp":${sent + i}}` };
    });
    await producer.send({ topic, messages });
    sent += messages.length;
  }
  await producer.disconnect();
  return { started, sent };
}

/** When each Parquet file became visible: by its name, or for Spark by the first log that lists it. */
function watchOutput(output) {
  const [visible, log] = [new Map(), join(output, '_spark_metadata')];
  const note = (name, now) => name.endsWith('.parquet') && !visible.has(name) && visible.set(name, now);
  mkdirSync(log, { recursive: true });
  const watchers = [
    watch(output, (_, name) => !name.includes('.snappy.') && note(name, Date.now())),
    watch(log, (_, name) => {
      const now = Date.now();
      if (/^\d+(\.compact)?$/.test(name))
        for (const [file] of readFileSync(join(log, name), 'utf8').matchAll(/part-[^"]+/g)) note(file, now);
    }),
  ];
  return { visible, close: () => watchers.map((watcher) => watcher.close()) };
}

async function latencyOf(client, url, commandFor, options) {
  return inFolder(options, async (output, folder) => {
    const watcher = watchOutput(output);
    const query = start(commandFor(output), folder);
    try {
      const first = await produce(client, basename(url), 0.01);
      await query.reach(first.sent);
      const { started, sent } = await produce(client, basename(url), WARM_SECONDS + MEASURED_SECONDS);
      await query.reach(first.sent + sent);
      await sleep(TRIGGER);
      const files = [...watcher.visible].map(([name, at]) => `(${literal(join(output, name))}, ${at})`);
      const [[rows, p50, p99]] = await ask(
        `SELECT count(*), ${[0.5, 0.99].map((share) => `quantile_disc(seen - epoch_ms(ts), ${share}) FILTER (epoch_ms(ts) > ${started + 1000 * WARM_SECONDS})`)}
         FROM read_parquet(${literal(`${output}/*.parquet`)}, filename = true) JOIN (VALUES ${files}) files(filename, seen) USING (filename)`,
      );
      // A band's first two readings may be alike.
      if (Math.abs(Number(rows) - sent) > first.sent) throw new Error(`${rows} rows became visible, of ${sent}.`);
      return { p50: Number(p50), p99: Number(p99) };
    } finally {
      watcher.close();
      await query.stop();
    }
  });
}

/** In percent of a core. */
function idleShare(url, options) {
  return inFolder(options, async (output, folder) => {
    const query = start(node('jobs/run.mjs', 'bands', url, output, 1_000_000, TRIGGER), folder);
    await query.reach(1);
    await sleep(10_000);
    const before = cpuSeconds(query.child.pid);
    await sleep(1000 * IDLE_SECONDS);
    const share = (100 * (cpuSeconds(query.child.pid) - before)) / IDLE_SECONDS;
    await query.stop();
    return share;
  });
}

export function latency(options) {
  return withBroker(async (newTopic, client) => {
    const contenders = Object.entries({
      millrace: (url, output) => node('jobs/run.mjs', 'bands', url, output, 1_000_000, TRIGGER),
      Spark: (url, output) => sparks('bands', url, output, 1_000_000, TRIGGER),
    }).filter(([name]) => !isLeftOut(name, options));
    const [runs, choose] = [contenders.map(() => []), fastest('p99')];
    let url;
    for (let run = 0; run < Number(options.runs); run++) {
      for (const [i, [name, command]] of contenders.entries()) {
        const figures = await choose(
          name,
          (output) => command(url, output),
          async (commandFor) => {
            url = await newTopic();
            return latencyOf(client, url, commandFor, options);
          },
        );
        runs[i].push(figures);
      }
    }
    const [millrace, spark] = runs.map(medians);
    console.log(
      `\n## latency: from produce to visible Parquet, at ${ROWS_A_SECOND} rows a second and a trigger of ${TRIGGER} ms\n`,
    );
    printTable(
      ['', 'Median ms', '99th percentile'],
      runs
        .map(medians)
        .map(({ setting, p50, p99 }, i) => [
          contenders[i][0] + (setting ? `, ${setting}` : ''),
          String(p50),
          String(p99),
        ]),
    );
    printTargets([
      ["99th percentile, against Spark's", millrace.p99 / spark?.p99, { most: 0.33 }],
      ['Percent of a core when idle', await idleShare(url, options), { most: 2 }],
    ]);
  });
}
