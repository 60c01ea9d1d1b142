// npm run bench -- [workload…] [--rows n] [--keys n] [--seed n] [--runs n] [--without peer]
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { cached, duckdb, here } from './install.mjs';
import { measure, median } from './measure.mjs';
import { changes, literal, workloads } from './workloads.mjs';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rows: { type: 'string' },
    keys: { type: 'string', default: '10000' },
    seed: { type: 'string', default: '1' },
    runs: { type: 'string', default: '3' },
    without: { type: 'string', multiple: true, default: [] },
  },
});
const scratch = mkdtempSync(join(tmpdir(), 'millrace-bench-'));

function generate(kind, rows) {
  const folder = cached(`${kind}-${rows}-${options.keys}-${options.seed}`, (home) => {
    const args = [here('workload.mjs'), kind, String(rows), join(home, 'input'), options.keys, options.seed];
    writeFileSync(join(home, 'kept'), execFileSync(process.execPath, args));
  });
  return { input: join(folder, 'input'), kept: Number(readFileSync(join(folder, 'kept'), 'utf8')) };
}

/** Runs a command in a folder of its own, and hands its output folder to `inspect`. */
async function runOnce(commandFor, inspect) {
  const folder = mkdtempSync(join(scratch, 'run-'));
  const output = join(folder, 'out');
  const figures = await measure(commandFor(output), folder);
  await inspect?.(output);
  rmSync(folder, { recursive: true });
  return figures;
}

async function compare(kind, { rows: usualRows, checked, contenders, targets }) {
  const rows = Number(options.rows ?? usualRows);
  const entries = Object.entries(contenders).filter(
    ([name]) => !options.without.some((peer) => peer.toLowerCase() === name.toLowerCase()),
  );
  const runs = new Map(entries.map(([name]) => [name, []]));
  const sums = new Map();
  // Contenders take turns, so that a slow spell of the machine meets them all.
  for (let run = 1; run <= Number(options.runs); run++) {
    for (const [
      name,
      { command, share = 1, read = (output) => `read_parquet(${literal(`${output}/*.parquet`)})` },
    ] of entries) {
      const { input, kept } = generate(kind, Math.ceil(rows * share));
      const check = async (output) => {
        const [[count, sum]] = JSON.parse(
          (await measure(duckdb(`SELECT count(*), sum(hash(${checked})) FROM ${read(output)}`))).stdout,
        );
        if (Number(count) !== kept) throw new Error(`${name} kept ${count} rows, and ${kept} are right.`);
        if ((sums.get(input) ?? sum) !== sum) throw new Error(`${name} kept other rows than the runs before it.`);
        sums.set(input, sum);
      };
      const figures = await runOnce((output) => command(input, output), check);
      console.error(`${kind}, run ${run}: ${name}, ${figures.seconds.toFixed(2)} s`);
      runs.get(name).push(figures);
    }
  }
  const results = Object.fromEntries([...runs].map(([name, all]) => [name, medians(all)]));
  console.log(
    `\n## ${kind}: ${rows.toLocaleString('en')} rows, of which all keep the same ${generate(kind, rows).kept.toLocaleString('en')}\n`,
  );
  printTable(
    ['', 'Seconds', 'Peak MB', "Time against millrace's"],
    Object.entries(results).map(([name, { seconds, megabytes }]) => [
      name,
      seconds.toFixed(2),
      megabytes.toFixed(0),
      (seconds / results.millrace.seconds).toFixed(2),
    ]),
  );
  printTargets(targets(results));
}

async function startUp() {
  const { input } = generate('bands', 1000);
  const [bare, ours] = [[], []];
  for (let run = 0; run < 15; run++) {
    bare.push(await measure([process.execPath, '-e', '0']));
    ours.push(await runOnce((output) => changes(input, output)));
  }
  const [node, millrace] = [bare, ours].map((all) => medians(all).seconds);
  console.log(
    `\n## start-up: millrace changes on 1,000 rows takes ${(millrace * 1000).toFixed(0)} ms, and node -e 0 takes ${(node * 1000).toFixed(0)} ms\n`,
  );
  printTargets([["Times Node's own start", millrace / node, { most: 6 }]]);
}

function medians(all) {
  return {
    ...all[0],
    seconds: median(all.map((run) => run.seconds)),
    megabytes: median(all.map((run) => run.megabytes)),
  };
}

function printTable(head, rows) {
  const widths = head.map((_, i) => Math.max(...[head, ...rows].map((row) => row[i].length)));
  for (const row of [head, widths.map((width) => '-'.repeat(width)), ...rows]) {
    console.log(
      `| ${row.map((cell, i) => (i === 0 ? cell.padEnd(widths[i]) : cell.padStart(widths[i]))).join(' | ')} |`,
    );
  }
  console.log();
}

function printTargets(targets) {
  const rows = targets.map(([name, figure, { least, most }]) => {
    const verdict = Number.isNaN(figure)
      ? 'not run'
      : figure >= (least ?? 0) && figure <= (most ?? figure)
        ? 'met'
        : 'MISSED';
    return [
      name,
      figure.toFixed(figure < 100 ? 2 : 0),
      least === undefined ? `at most ${most}` : `at least ${least}`,
      verdict,
    ];
  });
  printTable(['Target', 'Measured', 'Wanted', ''], rows);
}

try {
  const names = [...Object.keys(workloads), 'start-up'];
  const unknown = positionals.find((name) => !names.includes(name));
  if (unknown) throw new Error(`There is no workload "${unknown}". The workloads are ${names.join(', ')}.`);
  console.log(
    `${availableParallelism()} cores of ${cpus()[0]?.model}, Node ${process.versions.node}. Medians of ${options.runs} runs of whole processes.`,
  );
  for (const name of positionals.length > 0 ? positionals : names)
    await (name === 'start-up' ? startUp() : compare(name, workloads[name]));
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  rmSync(scratch, { recursive: true, force: true });
}
