// Whether a query costs more as it gets older, or as the files that it has read pile up.
import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { appendFileSync, cpSync, mkdirSync, readdirSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { here } from './install.mjs';
import { median } from './measure.mjs';
import { printTable, printTargets } from './tables.mjs';

const KEYS = 1000;
const BATCH_ROWS = 100;
const FEW_FILES = 100;
const ARRIVALS = 100;
const IDLE_SECONDS = 50;
const FLAT = { most: 1.25 };
// The checkpoint swells and shrinks between snapshots, so an age is judged by several samples that lead up to it.
const SAMPLES = 9;

let rowCount = 0;
function readings(count) {
  return Array.from({ length: count }, () => {
    const n = rowCount++;
    return `${JSON.stringify({ ts: 1.7e12 + n, usr: `u${n % KEYS}`, tmp: 36.5 + (n % 7) })}\n`;
  }).join('');
}

/** Starts a query in a process of its own, and waits until it has read all there is. */
async function follow(input, home, trigger) {
  const child = fork(here('jobs/follow.mjs'), [input, join(home, 'out'), trigger], { execArgv: ['--expose-gc'] });
  const ended = new AbortController();
  child.on('exit', () => ended.abort());
  const answer = async () => {
    const [message] = await once(child, 'message', ended).catch(() => {
      throw new Error('The query ended before its time.');
    });
    return message;
  };
  return {
    ...(await answer()),
    answer,
    ask: (question) => child.send(question) && answer(),
    stop: () => child.send('stop') && once(child, 'exit'),
  };
}

function bytesIn(folder) {
  const all = readdirSync(folder, { recursive: true }).map((name) => statSync(join(folder, name)));
  return all.reduce((sum, stats) => sum + (stats.isFile() ? stats.size : 0), 0);
}

async function restartMillis(input, home) {
  const query = await follow(input, home, '1h');
  await query.stop();
  return query.startMillis;
}

/** The restart is of a copy, so that the query itself goes on ageing. */
async function sample(query, input, home) {
  const figures = { ...(await query.ask('sample')), checkpoint: bytesIn(join(home, 'out_checkpoint')) };
  const copy = `${home}-copy`;
  cpSync(home, copy, { recursive: true });
  // Or the first sync of the restart would have to write the copy.
  if (process.platform !== 'win32') execFileSync('sync');
  const restart = await restartMillis(input, copy);
  rmSync(copy, { recursive: true });
  return { ...figures, restart };
}

async function ageing(folder, batches) {
  const [input, home] = [join(folder, 'in'), join(folder, 'query')];
  mkdirSync(input, { recursive: true });
  const query = await follow(input, home, '1h');
  const ages = [Math.ceil(batches / 10), batches];
  const stride = Math.ceil(ages[0] / 55);
  const results = [];
  let done = 0;
  for (const age of ages) {
    const [durations, samples] = [[], []];
    while (done < age) {
      appendFileSync(join(input, `${done % 4}.jsonl`), readings(BATCH_ROWS));
      const started = performance.now();
      await query.ask('process');
      const left = age - ++done;
      if (left >= SAMPLES * stride) continue;
      durations.push(performance.now() - started);
      if (left % stride === 0) samples.push(await sample(query, input, home));
    }
    const medians = Object.keys(samples[0]).map((name) => [name, median(samples.map((each) => each[name]))]);
    results.push({ ...Object.fromEntries(medians), batch: median(durations) });
    console.error(`long-run: ${age} batches`);
  }
  await query.stop();
  console.log(`\n## long-run: one query, ${KEYS.toLocaleString('en')} keys, ${BATCH_ROWS} rows a batch\n`);
  const measures = [
    ['Resident memory, MB', 'rss', 2 ** 20],
    ['Heap after a collection, MB', 'heapUsed', 2 ** 20],
    ['Open files', 'openFiles'],
    ['Checkpoint, KB', 'checkpoint', 2 ** 10],
    ['Batch, ms', 'batch'],
    ['Restart, ms', 'restart'],
  ];
  printPair(measures, ages, 'batches', results);
  printTargets(ratios(measures, results));
}

async function folderOf(home, files) {
  const input = join(home, 'in');
  mkdirSync(input, { recursive: true });
  for (let file = 0; file < files; file++) writeFileSync(join(input, `part-${file}.jsonl`), readings(1 + (file % 5)));
  const query = await follow(input, home, '20ms');
  return { home, input, files, query, durations: [], delays: [] };
}

async function arrive({ input, files, query, durations, delays }) {
  // Arrivals fall anywhere between two triggers.
  await sleep(20 + ((delays.length * 7) % 20));
  writeFileSync(join(input, '.next'), readings(BATCH_ROWS));
  const started = performance.now();
  renameSync(join(input, '.next'), join(input, `part-${files + delays.length}.jsonl`));
  durations.push((await query.answer()).durationMs);
  delays.push(performance.now() - started);
}

async function crowding(folder, files) {
  const sides = [await folderOf(join(folder, 'few'), FEW_FILES), await folderOf(join(folder, 'many'), files)];
  // They take turns, so that a slow spell of the machine meets both.
  for (let arrival = 0; arrival < ARRIVALS; arrival++) for (const side of sides) await arrive(side);
  for (const { query } of sides) await query.stop();
  const results = [];
  for (const { home, input, query, durations, delays } of sides) {
    const restart = await restartMillis(input, home);
    results.push({ batch: median(durations), delay: median(delays), first: query.startMillis, restart });
  }
  const idle = await idlePercent(sides[1]);
  console.log(`\n## long-run: ${ARRIVALS} new files among files that are read already, with a trigger of 20 ms\n`);
  const measures = [
    ['Batch, ms', 'batch'],
    ['From arrival to commit, ms', 'delay'],
  ];
  printPair(
    [...measures, ['First reading, ms', 'first'], ['Restart, ms', 'restart']],
    [FEW_FILES, files],
    'files',
    results,
  );
  printTargets([...ratios(measures, results), ['Idle with a trigger of 1 s, % of a core', idle, { most: 1.5 }]]);
}

async function idlePercent({ input, home }) {
  const query = await follow(input, home, '1s');
  await sleep(10_000);
  const before = await query.ask('cpu');
  await sleep(IDLE_SECONDS * 1000);
  const after = await query.ask('cpu');
  await query.stop();
  return (after.user + after.system - before.user - before.system) / 1e4 / IDLE_SECONDS;
}

function printPair(measures, counts, noun, results) {
  printTable(
    ['', ...counts.map((count) => `${count.toLocaleString('en')} ${noun}`)],
    measures.map(([title, name, unit = 1]) => [title, ...results.map((result) => (result[name] / unit).toFixed(1))]),
  );
}

function ratios(measures, [before, after]) {
  return measures.map(([title, name]) => [`${title.replace(/, \w+$/, '')}, ratio`, after[name] / before[name], FLAT]);
}

export async function longRun(scratch, { batches, files }) {
  if (Number(batches) > 0) await ageing(join(scratch, 'ageing'), Number(batches));
  if (Number(files) > 0) await crowding(join(scratch, 'crowding'), Number(files));
}
