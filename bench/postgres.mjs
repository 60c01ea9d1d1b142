// Appends the rows of the same CSV files to a table: by millrace, and by psql's own COPY.
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { installPostgres, startPostgres } from '../services/postgres.mjs';
import { generate, inFolder, literal, medians } from './compare.mjs';
import { here } from './install.mjs';
import { measure } from './measure.mjs';
import { printTable, printTargets } from './tables.mjs';

const ROWS = 10_000_000;
const COLUMNS = 'ts timestamptz, usr text, tmp double precision';

export async function postgres(options) {
  const rows = Number(options.rows ?? ROWS);
  const { input } = generate('bands-csv', rows, options);
  const files = readdirSync(input).map((name) => join(input, name));
  const server = await startPostgres();
  const env = { PGPASSWORD: server.password };
  const flags = ['--no-psqlrc', '--quiet', '--tuples-only', '--no-align', '--set', 'ON_ERROR_STOP=1'];
  const psql = (...commands) =>
    measure(
      [
        join(installPostgres(), 'bin/psql'),
        server.url,
        ...flags,
        ...commands.flatMap((command) => ['--command', command]),
      ],
      undefined,
      env,
    );
  const contenders = {
    millrace: () =>
      inFolder(options, (checkpoint, folder) =>
        measure([process.execPath, here('jobs/postgres.mjs'), input, server.url, 'readings', checkpoint], folder, env),
      ),
    psql: () =>
      psql(
        'BEGIN',
        ...files.map((file) => `\\copy readings FROM ${literal(file)} (FORMAT csv, HEADER MATCH)`),
        'COMMIT',
      ),
  };
  const runs = { millrace: [], psql: [] };
  let expected;
  try {
    for (let run = 1; run <= Number(options.runs); run++) {
      for (const [name, load] of Object.entries(contenders)) {
        // No run pays for the one before it, or for a vacuum.
        await psql(
          'DROP TABLE IF EXISTS readings',
          `CREATE TABLE readings (${COLUMNS}) WITH (autovacuum_enabled = off)`,
          'CHECKPOINT',
        );
        runs[name].push(await load());
        const { stdout: sums } = await psql('SELECT count(*), sum(hash_record_extended(readings, 0)) FROM readings');
        expected ??= sums;
        if (sums !== expected || !sums.startsWith(`${rows}|`)) throw new Error(`${name} wrote other rows: ${sums}`);
        console.error(`postgres, run ${run}: ${name}, ${runs[name].at(-1).seconds.toFixed(2)} s`);
      }
    }
  } finally {
    await server.stop();
  }
  const results = Object.entries(runs).map(([name, all]) => ({ name, ...medians(all) }));
  console.log(`\n## postgres: ${rows.toLocaleString('en')} rows of CSV, appended to a table with no index\n`);
  printTable(
    ['', 'Seconds', 'Thousand rows a second', "Client's processor seconds", 'Peak MB'],
    results.map(({ name, seconds, cores, megabytes }) => [
      name,
      seconds.toFixed(2),
      (rows / seconds / 1000).toFixed(0),
      (cores * seconds).toFixed(2),
      megabytes.toFixed(0),
    ]),
  );
  printTargets([["Times psql's COPY", results[0].seconds / results[1].seconds, { most: 1.5 }]]);
}
