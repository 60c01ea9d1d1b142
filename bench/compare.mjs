// Runs a workload's contenders in turn, checks that they keep the same rows, and prints the figures.
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { record } from './chart.mjs';
import { cached, duckdb, here } from './install.mjs';
import { measure, median } from './measure.mjs';
import { printTable, printTargets } from './tables.mjs';

export const literal = (text) => `'${text.replaceAll("'", "''")}'`;
export const ask = async (sql) => JSON.parse((await measure(duckdb(sql))).stdout);

export function generate(kind, rows, { keys = 10_000, seed }) {
  const folder = cached(`${kind}-${rows}-${keys}-${seed}`, (home) => {
    const args = [here('workload.mjs'), kind, String(rows), join(home, 'input'), String(keys), seed];
    writeFileSync(join(home, 'kept'), execFileSync(process.execPath, args));
  });
  return { input: join(folder, 'input'), kept: Number(readFileSync(join(folder, 'kept'), 'utf8')) };
}

/** Gives `work` an output path in a folder of its own. */
export async function inFolder({ scratch }, work) {
  const folder = mkdtempSync(join(scratch, 'run-'));
  try {
    return await work(join(folder, 'out'), folder);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** Milliseconds for a million rows, in the batches after the first fifth of them. */
function warmMillis(batches) {
  const warm = batches.slice(Math.max(1, Math.ceil(batches.length / 5)));
  const total = (name) => warm.reduce((sum, batch) => sum + batch[name], 0);
  return (1e6 * total('durationMs')) / total('inputRows');
}

export const isLeftOut = (name, { without }) => without.some((peer) => name.toLowerCase().includes(peer.toLowerCase()));

/** Runs each of a contender's settings once, and from then on the one with the lowest `figure`. */
export function fastest(figure) {
  const best = new Map();
  return async (name, commands, run) => {
    if (Array.isArray(commands(''))) return run(commands);
    const tried = [];
    for (const setting of best.has(name) ? [best.get(name)] : Object.keys(commands(''))) {
      tried.push({ ...(await run((output) => commands(output)[setting])), setting });
      console.error(`  ${name} with ${setting}: ${tried.at(-1)[figure].toFixed(2)} ${figure}`);
    }
    const [winner] = tried.sort((a, b) => a[figure] - b[figure]);
    best.set(name, winner.setting);
    return winner;
  };
}

export async function compare(title, workload, options) {
  const { checked, contenders, targets, prepare = ({ input }) => input } = workload;
  const rows = Number(options.rows ?? workload.rows);
  const entries = Object.entries(contenders).filter(([name]) => !isLeftOut(name, options));
  const runs = new Map(entries.map(([name]) => [name, []]));
  const [sums, choose] = [new Map(), fastest('seconds')];
  // Contenders take turns, so that a slow spell of the machine meets them all.
  for (let run = 1; run <= Number(options.runs); run++) {
    for (const [name, { command, env, share = 1, kind = workload.kind, read }] of entries) {
      const data = generate(kind, Math.ceil(rows * share), { ...options, keys: workload.keys ?? options.keys });
      const input = await prepare(data);
      const figures = await choose(
        name,
        (output) => command(input, output),
        (commandFor) =>
          inFolder(options, async (output, folder) => {
            const measured = await measure(commandFor(output), folder, env);
            const table = read?.(output) ?? `read_parquet(${literal(`${output}/*.parquet`)}, union_by_name = true)`;
            const [[count, sum]] = await ask(`SELECT count(*), sum(hash(${checked})) FROM ${table}`);
            if (workload.aggregates ? Number(count) === 0 : Number(count) !== data.kept)
              throw new Error(`${name} wrote ${count} rows, which is wrong.`);
            if ((sums.get(share) ?? sum) !== sum) throw new Error(`${name} wrote other rows than the runs before it.`);
            sums.set(share, sum);
            return { ...measured, warm: warmMillis(measured.batches) };
          }),
      );
      console.error(`${title}, run ${run}: ${name}, ${figures.seconds.toFixed(2)} s`);
      runs.get(name).push(figures);
    }
  }
  const results = Object.fromEntries([...runs].map(([name, all]) => [name, medians(all)]));
  console.log(`\n## ${title}: ${rows.toLocaleString('en')} rows\n`);
  printTable(
    ['', 'Seconds', 'Cores in use', 'Warm ms a million rows', 'Peak MB', 'Anonymous MB', "Time against millrace's"],
    Object.entries(results).map(([name, { setting, seconds, cores, warm, megabytes, anonymous }]) => [
      setting ? `${name}, ${setting}` : name,
      seconds.toFixed(2),
      Number.isNaN(cores) ? '' : cores.toFixed(2),
      Number.isNaN(warm) ? '' : warm.toFixed(0),
      megabytes.toFixed(0),
      anonymous.toFixed(0),
      (seconds / results.millrace.seconds).toFixed(2),
    ]),
  );
  printTargets(targets(results));
  if (options.rows === undefined && options.keys === undefined && options.without.length === 0) record(title, results);
}

export function medians(all) {
  const numbers = Object.keys(all[0]).filter((name) => typeof all[0][name] === 'number');
  return { ...all[0], ...Object.fromEntries(numbers.map((name) => [name, median(all.map((run) => run[name]))])) };
}
