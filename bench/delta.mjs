// `bands` into a Delta table, against the same job into plain Parquet files.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { compare, literal } from './compare.mjs';
import { node } from './install.mjs';
import { workloads } from './workloads.mjs';

const DELTA = 'millrace into Delta';

/** The files that the log names, since a glob would also find those that were compacted. */
function liveFiles(table) {
  const log = join(table, '_delta_log');
  const commits = readdirSync(log).filter((name) => /^\d+\.json$/.test(name));
  const live = new Set();
  for (const commit of commits.sort())
    for (const line of readFileSync(join(log, commit), 'utf8').trim().split('\n')) {
      const { add, remove } = JSON.parse(line);
      if (add) live.add(add.path);
      if (remove) live.delete(remove.path);
    }
  return [...live].map((path) => join(table, decodeURIComponent(path)));
}

export function delta(options) {
  const { bands } = workloads;
  const intoDelta = {
    command: (input, output) => node('jobs/run.mjs', 'bands-delta', input, output, 1_000_000),
    read: (output) => `read_parquet([${liveFiles(output).map(literal)}])`,
  };
  const workload = {
    ...bands,
    contenders: { millrace: bands.contenders.millrace, [DELTA]: intoDelta },
    targets: (results) => [
      ['Time into Delta, against Parquet', results[DELTA]?.seconds / results.millrace.seconds, { most: 1.1 }],
    ],
  };
  return compare('delta', workload, options);
}
