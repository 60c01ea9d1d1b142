// `node demo.mjs` sends a file of readings through the example job in three batches, with a restart before each.
// `node demo.mjs --ui 4040` runs demo-live.mjs instead. In a clone, `npm start` runs this file.
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const BATCHES = 3;
const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const fixture = pathOf('readings/bands.jsonl');
// The package is found by its name, so that a copy of this folder works too.
const bin = join(createRequire(import.meta.url).resolve('millrace/package.json'), '../dist/millrace.js');
const folder = mkdtempSync(join(tmpdir(), 'millrace-demo-'));

function millrace(...args) {
  const { status } = spawnSync(process.execPath, [bin, ...args], {
    cwd: folder,
    stdio: ['ignore', 1, 1],
  });
  if (status !== 0) throw new Error(`millrace ${args[0]} failed.`);
}

function beforeAndAfter() {
  console.log('Before: what three fitness bands reported\n');
  millrace('show', fixture);

  const lines = readFileSync(fixture, 'utf8').trim().split('\n');
  const size = Math.ceil(lines.length / BATCHES);
  mkdirSync(join(folder, 'readings'));
  for (let batch = 0; batch < BATCHES; batch++) {
    writeFileSync(
      join(folder, 'readings', `${batch}.jsonl`),
      `${lines.slice(batch * size, (batch + 1) * size).join('\n')}\n`,
    );
    console.log(`\nBatch ${batch}: millrace run examples/temperature-changes.ts --once`);
    millrace('run', pathOf('temperature-changes.ts'), '--once');
  }

  console.log('\nAfter: the readings in which a temperature changed, read back from Parquet\n');
  millrace('show', 'changes');
}

try {
  const flags = process.argv.slice(2);
  if (flags.length > 0) await (await import('./demo-live.mjs')).runLive(flags, folder);
  else beforeAndAfter();
} finally {
  rmSync(folder, { recursive: true, force: true });
}
