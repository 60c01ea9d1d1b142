// npm run bench -- [workload…] [--rows n] [--keys n] [--seed n] [--runs n] [--without peer]
// npm run bench -- long-run [--batches n] [--files n]
import { mkdtempSync, rmSync } from 'node:fs';
import { availableParallelism, cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { compare, generate, inFolder, medians } from './compare.mjs';
import { dashboard } from './dashboard.mjs';
import { delta } from './delta.mjs';
import { group } from './group.mjs';
import { latency, throughput } from './kafka.mjs';
import { codecs, slowLinks } from './kafka-sink.mjs';
import { longRun } from './long-run.mjs';
import { measure } from './measure.mjs';
import { mqtt } from './mqtt.mjs';
import { postgres } from './postgres.mjs';
import { smallBatch } from './small-batch.mjs';
import { printTargets } from './tables.mjs';
import { changes, workloads } from './workloads.mjs';

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rows: { type: 'string' },
    keys: { type: 'string' },
    seed: { type: 'string', default: '1' },
    runs: { type: 'string', default: '3' },
    batches: { type: 'string', default: '20000' },
    files: { type: 'string', default: '50000' },
    without: { type: 'string', multiple: true, default: [] },
  },
});
const options = { ...values, scratch: mkdtempSync(join(tmpdir(), 'millrace-bench-')) };

async function startUp() {
  const { input } = generate('bands', 1000, options);
  const [bare, ours] = [[], []];
  for (let run = 0; run < 15; run++) {
    bare.push(await measure([process.execPath, '-e', '0']));
    ours.push(await inFolder(options, (output, folder) => measure(changes(input, output), folder)));
  }
  const [node, millrace] = [bare, ours].map((all) => medians(all).seconds);
  console.log(
    `\n## start-up: millrace changes on 1,000 rows takes ${(millrace * 1000).toFixed(0)} ms, and node -e 0 takes ${(node * 1000).toFixed(0)} ms\n`,
  );
  printTargets([["Times Node's own start", millrace / node, { most: 6 }]]);
}

const usual = {
  ...Object.fromEntries(
    Object.entries(workloads).map(([name, workload]) => [name, () => compare(name, workload, options)]),
  ),
  'small-batch': () => smallBatch(options),
  kafka: () => throughput(options),
  'kafka-codecs': () => codecs(options),
  latency: () => latency(options),
  delta: () => delta(options),
  postgres: () => postgres(options),
  mqtt: () => mqtt(options),
  'start-up': startUp,
  dashboard: () => dashboard(options),
  group: () => group(options),
};
const all = { ...usual, 'kafka-slow': () => slowLinks(options), 'long-run': () => longRun(options.scratch, options) };

try {
  const unknown = positionals.find((name) => !Object.hasOwn(all, name));
  if (unknown) throw new Error(`There is no workload "${unknown}". The workloads are ${Object.keys(all).join(', ')}.`);
  console.log(
    `${availableParallelism()} cores of ${cpus()[0]?.model}, Node ${process.versions.node}.${positionals.join() === 'long-run' ? '' : ` Medians of ${options.runs} runs of whole processes.`}`,
  );
  for (const name of positionals.length > 0 ? positionals : Object.keys(usual)) await all[name]();
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
} finally {
  rmSync(options.scratch, { recursive: true, force: true });
}
