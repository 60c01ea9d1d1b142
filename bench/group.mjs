// Groups, on a broker and an S3 server of this machine: their cost, how they scale, and how soon a task is taken over.
import { randomBytes } from 'node:crypto';
import { availableParallelism } from 'node:os';
import { basename } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import kafkajs from 'kafkajs';
import { startS3 } from '../services/s3.mjs';
import { generate, inFolder, medians } from './compare.mjs';
import { node } from './install.mjs';
import { withBroker } from './kafka.mjs';
import { cpuSeconds, measure, median, start } from './measure.mjs';
import { printTable, printTargets } from './tables.mjs';

const [PARTITIONS, MANY_PARTITIONS] = [12, 36];
const [ROWS, SLOW_ROWS, SPINS] = [5_000_000, 300_000, 80_000];
const [WARM_MILLIS, MEASURED_MILLIS] = [25_000, 20_000];

const newName = () => randomBytes(4).toString('hex');
const linesOf = (text) => text.split('\n').slice(0, -1).map(JSON.parse);
const sum = (values) => values.reduce((total, value) => total + value, 0);

/** Rows a second while every instance is at work. Each task is timed from commit to commit, since commits come in bursts. */
function steadyRate(instances) {
  const [from, to] = [
    Math.max(...instances.map((own) => own[0].at)),
    Math.min(...instances.map((own) => own.at(-1).at)),
  ];
  const tasks = new Map();
  for (const batch of instances.flat().filter(({ at }) => at >= from && at <= to))
    tasks.set(batch.task, [...(tasks.get(batch.task) ?? []), batch]);
  const rateOf = ([first, ...later]) =>
    (1000 * sum(later.map(({ inputRows }) => inputRows))) / (later.at(-1)?.at - first.at);
  return sum([...tasks.values()].map(rateOf));
}

class Rig {
  constructor(newTopic, client, broker, s3, options) {
    Object.assign(this, { newTopic, client, broker, s3, options });
  }

  get serverSeconds() {
    return [this.broker, this.s3].map(({ pid }) => cpuSeconds(pid()));
  }

  async repeat(work) {
    const all = [];
    for (let run = 0; run < Number(this.options.runs); run++) all.push(await work());
    return all;
  }

  async filled(rows) {
    const [{ input }, url] = [generate('bands', rows, this.options), await this.newTopic(PARTITIONS)];
    await measure(node('../dist/millrace.js', 'replay', input, '--to', url, '--key', 'usr'));
    return url;
  }

  /** Gives a function that starts one more process of a new query, whose `lines()` are what it has printed. */
  query({ isGroup, ...settings }) {
    const name = newName();
    const all = { output: `s3://${this.s3.bucket}/${name}`, group: isGroup ? name : undefined, ...settings };
    return () => {
      const run = start(node('jobs/member.mjs', JSON.stringify(all)), undefined, this.s3.env);
      let printed = '';
      run.child.stdout.on('data', (text) => {
        printed += text;
      });
      return { ...run, lines: () => linesOf(printed) };
    };
  }

  /** From the start of all processes to the end of the last. */
  async finish(settings, rows, instances = 1) {
    const before = this.serverSeconds;
    const ends = await Promise.all(Array.from({ length: instances }, this.query(settings)).map(({ ended }) => ended));
    const total = (name) => sum(ends.flatMap(({ stdout }) => linesOf(stdout)).map((line) => line[name] ?? 0));
    if (total('inputRows') !== rows) throw new Error(`${total('inputRows')} rows were read, of ${rows}.`);
    const [broker, s3] = this.serverSeconds.map((seconds, i) => seconds - before[i]);
    const [seconds, megabytes] = ['seconds', 'megabytes'].map((name) => Math.max(...ends.map((end) => end[name])));
    return {
      seconds,
      megabytes,
      own: total('cpuSeconds'),
      broker,
      s3,
      kept: total('outputRows'),
      rate: steadyRate(ends.map(({ batches }) => batches)),
    };
  }

  /** Runs `work` while every partition gets a changed reading five times a second. */
  async trickling(partitions, work) {
    const url = await this.newTopic(partitions);
    const producer = this.client.producer({ createPartitioner: kafkajs.Partitioners.DefaultPartitioner });
    await producer.connect();
    let isOn = true;
    const flow = (async () => {
      for (let tmp = 0; isOn; tmp++, await sleep(200)) {
        const messages = Array.from({ length: 10 * partitions }, (_, i) => ({
          key: `user-${i}`,
          value: JSON.stringify({ ts: new Date(), usr: `user-${i}`, tmp }),
        }));
        await producer.send({ topic: basename(url), messages });
      }
    })();
    try {
      return await work(url);
    } finally {
      isOn = false;
      await flow.finally(() => producer.disconnect());
    }
  }
}

function printRuns(title, named) {
  console.log(`\n## group: ${title}\n`);
  const columns = ['seconds', 'own', 'broker', 's3'];
  printTable(
    ['', 'Seconds', 'Processor seconds: millrace', 'Broker', 'S3', 'Peak MB'],
    Object.entries(named).map(([name, run]) => [
      name,
      ...columns.map((column) => run[column].toFixed(1)),
      run.megabytes.toFixed(0),
    ]),
  );
}

/** In turn, so that a drift of the machine favours none. */
async function inTurn(rig, contenders) {
  const runs = await rig.repeat(async () => {
    const figures = [];
    for (const run of Object.values(contenders)) figures.push(await run());
    return figures;
  });
  return Object.fromEntries(Object.keys(contenders).map((name, i) => [name, medians(runs.map((run) => run[i]))]));
}

async function cost(rig) {
  const rows = Number(rig.options.rows ?? ROWS);
  const url = await rig.filled(rows);
  const runs = await inTurn(rig, {
    'A single query, on the disk': () =>
      inFolder(rig.options, (output) => rig.finish({ url, output, keyColumn: 'usr' }, rows)),
    'A single query, on S3': () => rig.finish({ url, keyColumn: 'usr' }, rows),
    'A group of one, on S3': () => rig.finish({ url, isGroup: true, keyColumn: 'usr' }, rows),
    'The same, repartitioning': () => rig.finish({ url, isGroup: true }, rows),
  });
  printRuns(`bands on ${rows.toLocaleString('en')} rows in ${PARTITIONS} partitions`, runs);
}

async function scaling(rig) {
  const settings = {
    url: await rig.filled(SLOW_ROWS),
    isGroup: true,
    keyColumn: 'usr',
    spins: SPINS,
    batchRows: 24_000,
  };
  const runs = await inTurn(rig, {
    'One instance': () => rig.finish(settings, SLOW_ROWS, 1),
    'Two instances': () => rig.finish(settings, SLOW_ROWS, 2),
  });
  const [one, two] = Object.values(runs);
  if (one.kept !== two.kept) throw new Error(`One instance kept ${one.kept} rows, and two kept ${two.kept}.`);
  printRuns(`${SLOW_ROWS.toLocaleString('en')} rows through a slow function`, runs);
  const [broker, s3] = [two.broker, two.s3].map((seconds) =>
    ((100 * seconds) / two.seconds / availableParallelism()).toFixed(1),
  );
  console.log(`With two instances, the broker takes ${broker}% of the machine's cores, and S3 ${s3}%.\n`);
  console.log(
    `While all are at work, one does ${one.rate.toFixed(0)} rows a second, and two do ${two.rate.toFixed(0)}.\n`,
  );
  printTargets([
    ["Two instances' throughput against one's, while all are at work", two.rate / one.rate, { least: 1.6 }],
    ['The same for the whole run, with its start and its handover', one.seconds / two.seconds, { least: 1.6 }],
  ]);
}

/** What a batch costs however few rows it has. */
async function overhead(rig) {
  const cases = [
    ['No repartitioning', PARTITIONS, { keyColumn: 'usr' }],
    ['Repartitioning', PARTITIONS, {}],
    ['Repartitioning', MANY_PARTITIONS, {}],
  ];
  const rows = [];
  for (const [name, partitions, more] of cases) {
    const figures = await rig.trickling(partitions, async (url) => {
      const run = rig.query({ url, isGroup: true, trigger: 2000, watermark: '1 second', ...more })();
      const sample = () => [run.lines().length, cpuSeconds(run.child.pid), ...rig.serverSeconds];
      await sleep(WARM_MILLIS);
      const before = sample();
      await sleep(MEASURED_MILLIS);
      const [batches, ...seconds] = sample().map((value, i) => value - before[i]);
      await run.stop();
      // A partition has one task in each stage.
      return seconds.map((each) => ((1000 * each) / batches) * (more.keyColumn ? 1 : 2));
    });
    rows.push([`${name}, ${partitions} partitions`, ...figures.map((millis) => millis.toFixed(0))]);
  }
  console.log('\n## group: processor milliseconds for each partition and trigger, with few rows (one run)\n');
  printTable(['', 'millrace', 'Broker', 'S3'], rows);
}

/** From the signal until the other instance has committed a batch of every task. */
function takeoverSeconds(rig, signal) {
  return rig.trickling(PARTITIONS, async (url) => {
    const [leaving, staying] = Array.from(
      { length: 2 },
      rig.query({ url, isGroup: true, keyColumn: 'usr', trigger: 1000 }),
    );
    const tasksSince = ({ lines }, time) => new Set(lines().flatMap(({ task, at }) => (at > time ? task : []))).size;
    const wait = (millis) =>
      Promise.race([sleep(millis), staying.ended.then(() => Promise.reject(new Error('An instance has ended.')))]);
    while (![leaving, staying].every((run) => tasksSince(run, Date.now() - 3000) === PARTITIONS / 2)) await wait(100);
    const since = Date.now();
    leaving.child.kill(signal);
    while (tasksSince(staying, since) < PARTITIONS) await wait(20);
    const seconds = (Date.now() - since) / 1000;
    await Promise.all([staying.stop(), leaving.ended]);
    return seconds;
  });
}

async function takeover(rig) {
  const stopped = median(await rig.repeat(() => takeoverSeconds(rig, 'SIGTERM')));
  const killed = median(await rig.repeat(() => takeoverSeconds(rig, 'SIGKILL')));
  console.log(
    `\n## group: six tasks are taken over ${stopped.toFixed(1)} s after a stop, and ${killed.toFixed(1)} s after a kill\n`,
  );
  printTargets([['Seconds to take over from a killed instance', killed, { most: 60 }]]);
}

export function group(options) {
  return withBroker(async (newTopic, client, broker) => {
    const s3 = await startS3();
    const rig = new Rig(newTopic, client, broker, s3, options);
    try {
      for (const part of [cost, scaling, overhead, takeover]) await part(rig);
    } finally {
      await s3.stop();
    }
  });
}
