// Orders are joined with their payments, whose producer is far behind and stays so, while processes are killed.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { randomFrom } from '../durability/growing-input.js';
import { cli, launchCli } from '../support/cli.js';
import { effort, isLong } from '../support/effort.js';
import { parseLines, readLines, save, scratch } from '../support/folders.js';
import { numbers } from '../support/kafka.js';
import { describeWith, javaTool, kafka, newTopic, uniqueName } from '../support/services.js';

const KILLS = effort(2, 50);
const BATCH_ROWS = 100;
// An order comes every 3 seconds, and the producers write 5 minutes at a time.
const MILLIS_APART = 3000;
const STEP_ROWS = 100;
const STEPS_AN_HOUR = 12;
const PARTITIONS = { orders: 3, payments: 2 };
const env = { MILLRACE_GROUP_TIMEOUT: '2s' };

// Every fourth order is never paid, and of the others every fifth is paid too late to count.
const isPaid = (id) => id % 4 > 0;
const delayOf = (id) => (id % 5 ? 1000 * (id % 7) : 12_000);
const rowsOf = {
  orders: (id) => ({ id, ts: 1.7e12 + MILLIS_APART * id }),
  payments: (id) => (isPaid(id) ? { id, ts: 1.7e12 + MILLIS_APART * id + delayOf(id), amount: 2 * id } : []),
};

const jobWith = (topics, options) => `
import { fromKafka, readStream, t, toJsonLines } from 'millrace';
const topics = ${JSON.stringify(topics)};
const read = (name, more) =>
  readStream(fromKafka({ brokers: '${kafka.address}', topic: topics[name] }), { id: t.int(), ts: t.timestamp({ unit: 'ms' }), ...more }, { name })
    .withWatermark('ts', '15s');
export default read('orders')
  .join(read('payments', { amount: t.int() }), { on: 'id', within: { before: 0, after: '10s' }, type: 'left' })
  .select('id', 'amount')
  .writeStream(toJsonLines('out'), ${JSON.stringify(options)});`;

function batchesOf({ printed }) {
  const lines = printed.stderr.split('\n').filter((line) => line.endsWith('}'));
  return lines.map((line) => JSON.parse(line)).filter(({ event }) => event === 'batch');
}

/** Gives a function that counts the orders before an id that are in the output. It reads each file once. */
function countingOutput(folder) {
  const ids = new Map();
  return (before) => {
    for (const name of existsSync(folder) ? readdirSync(folder) : [])
      if (name.startsWith('part-') && !ids.has(name))
        ids.set(
          name,
          parseLines(readFileSync(`${folder}/${name}`, 'utf8')).map(({ id }) => id),
        );
    return [...ids.values()].flat().filter((id) => id < before).length;
  };
}

async function setUp(processes) {
  const [at, random] = [scratch(), randomFrom(Number(process.env.SEED ?? 1))];
  const topics = {};
  for (const [name, partitions] of Object.entries(PARTITIONS)) topics[name] = await newTopic({ partitions });
  const group = processes > 1 ? uniqueName() : undefined;
  save(at('job.mjs'), jobWith(topics, { trigger: 50, batchRows: BATCH_ROWS, group }));
  const written = { orders: 0, payments: 0 };
  const write = (name, steps = 1) => {
    const rows = numbers(written[name], written[name] + steps * STEP_ROWS).flatMap(rowsOf[name]);
    written[name] += steps * STEP_ROWS;
    const records = rows.map((row, i) => ({ partition: i % PARTITIONS[name], value: JSON.stringify(row) }));
    return javaTool().send(topics[name], records);
  };
  const all = [];
  const start = () => all[all.push(launchCli(at(), 'run job.mjs --log json', env)) - 1];
  const running = [];
  const waitFor = async (condition) => {
    for (; !condition(); await sleep(20))
      for (const { child, printed } of running) expect(child.exitCode, printed.stderr.slice(-2000)).toBe(null);
  };
  const haveTasks = () => !group || running.every(({ printed }) => /runs [1-9]\d* of/.test(printed.stderr));
  const outputBefore = countingOutput(at('out'));
  return {
    written,
    write,
    startAll: () => running.push(...Array.from({ length: processes }, start)),
    awaitOutput: (before) => waitFor(() => haveTasks() && outputBefore(before) >= before),
    /** Replaces one process, if it `isAfterBatch` only once that has logged something more. */
    async kill(meanwhile, isAfterBatch) {
      const victim = Math.floor(processes * random());
      const before = running[victim].printed.stderr.length;
      await meanwhile();
      if (isAfterBatch) await waitFor(() => running[victim].printed.stderr.length > before);
      await sleep(80 * random());
      running[victim].child.kill('SIGKILL');
      const { signal, stderr } = await running[victim].ended;
      expect(signal, stderr).toBe('SIGKILL');
      running[victim] = start();
    },
    /** Checks the output, and gives the most rows of state that a process has had before the drain. */
    async finish() {
      for (const run of running) run.child.kill('SIGTERM');
      for (const run of running) expect(await run.ended, run.printed.stderr.slice(-2000)).toMatchObject({ status: 0 });
      expect(await cli(at(), 'run job.mjs --drain', '', env)).toMatchObject({ status: 0 });

      const amountOf = (id) => (id < written.payments && isPaid(id) && delayOf(id) <= 10_000 ? 2 * id : null);
      expect(readLines(at('out')).sort((a, b) => a.id - b.id)).toEqual(
        numbers(0, written.orders).map((id) => ({ id, amount: amountOf(id) })),
      );
      expect(existsSync(at('out_rejected')) ? readLines(at('out_rejected')) : []).toEqual([]);
      return Math.max(...all.flatMap(batchesOf).map(({ stateRows }) => stateRows));
    },
  };
}

async function joinWithLag(processes, lagSteps) {
  const { written, write, startAll, awaitOutput, kill, finish } = await setUp(processes);
  // The long form has a test of its own for the backlog.
  if (!isLong && processes > 1) await Promise.all([write('orders', lagSteps), write('payments', lagSteps)]);
  startAll();
  await awaitOutput(0);
  for (let step = 0; step < lagSteps; step++) await write('orders');
  for (let step = 0; step < Math.max(KILLS, lagSteps); step++) {
    const writeBoth = () => Promise.all([write('orders'), write('payments')]);
    // Some kills come in the first batch of these rows, and the others after it.
    await (step < KILLS ? kill(writeBoth, step % 3 > 0) : writeBoth());
    await awaitOutput(written.payments - 20);
  }
  return finish();
}

/** Both topics are filled before the group starts, and the orders reach twice as far. */
async function joinBacklog(lagSteps) {
  const { written, write, startAll, awaitOutput, kill, finish } = await setUp(3);
  await Promise.all([write('orders', 2 * lagSteps), write('payments', lagSteps)]);
  const settled = written.payments - 20;
  startAll();
  for (let done = 0; done < KILLS; done++)
    await kill(() => awaitOutput(Math.floor((settled * (done + 1)) / (KILLS + 1))), false);
  await awaitOutput(settled);
  return finish();
}

describeWith('kafka', 'a join with a topic that is an hour behind', () => {
  test.each([
    ['a single process', 1],
    ['a group of three', 3],
  ])(`in %s, ${KILLS} kills make no row late, lost or doubled, and the lag takes no state`, async (name, processes) => {
    const peak = await joinWithLag(processes, STEPS_AN_HOUR);
    // The hour has 1,200 orders, or 400 for each task of the join. Over many kills, one process may get all those tasks.
    expect(peak).toBeLessThan(effort(processes > 1 ? 4 : 3, 6) * BATCH_ROWS);
    if (!isLong) return;
    const ofFourHours = await joinWithLag(processes, 4 * STEPS_AN_HOUR);
    console.log(`The peak of stateRows in ${name}: ${peak} with a lag of one hour, and ${ofFourHours} with four.`);
    // Which tasks share a process changes its peak by less than this.
    expect(ofFourHours).toBeLessThan(peak + 2 * BATCH_ROWS);
  });

  test.runIf(isLong)(
    `in a group of three that starts on a backlog, with ${KILLS} kills, the backlog takes no state`,
    async () => {
      const [peak, ofFourHours] = await Promise.all([1, 4].map((hours) => joinBacklog(hours * STEPS_AN_HOUR)));
      console.log(`The peak of stateRows: ${peak} with a backlog of one hour, and ${ofFourHours} with four.`);
      expect(peak).toBeLessThan(6 * BATCH_ROWS);
      expect(ofFourHours).toBeLessThan(peak + 2 * BATCH_ROWS);
    },
  );
});
