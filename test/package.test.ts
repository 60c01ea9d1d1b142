import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { duckdb, parquetIn } from './support/duckdb.js';
import { isLong } from './support/effort.js';
import { root, scratch } from './support/folders.js';

const run = (cwd, program, ...args) => execFileSync(program, args, { cwd, encoding: 'utf8', stdio: 'pipe' });

/** A repository of the files as they are now, committed or not. */
function repository() {
  const at = scratch();
  const names = run(root, 'git', 'ls-files', '--cached', '--others', '--exclude-standard').split('\n');
  for (const name of names.filter((each) => each && existsSync(join(root, each)))) cpSync(join(root, name), at(name));
  run(at(), 'git', 'init');
  run(at(), 'git', 'add', '.');
  run(at(), 'git', '-c', 'user.name=test', '-c', 'user.email=test@localhost', 'commit', '-m', 'Test');
  return at();
}

function packed() {
  const folder = repository();
  symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'), 'junction');
  run(folder, 'npm', 'pack');
  return join(folder, `millrace-${JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')).version}.tgz`);
}

/** Runs a copy of the installed examples, by the commands that their README gives for use with no server. */
async function expectExamplesToRun(at) {
  cpSync(at('node_modules/millrace/examples'), at('examples'), { recursive: true });
  const readme = readFileSync(at('examples/README.md'), 'utf8');
  const outputOf = (command) => {
    expect(readme).toContain(`\`${command}\``);
    return run(at('examples'), 'sh', '-c', command.replace('npx millrace', `"${at('node_modules/.bin/millrace')}"`));
  };
  const countIn = async (files) => (await duckdb(`SELECT count(*) AS n FROM ${files}`))[0].n;

  expect(outputOf('node demo.mjs')).toMatch(/Before.*36 rows.*After.*10 rows/s);
  outputOf('npx millrace run temperature-changes.ts --once');
  expect(await countIn(parquetIn(at('examples/changes')))).toBe(10n);
  expect(outputOf('npx millrace run patterns/try.mjs --drain')).toMatch(
    /^a +\S+T08:00:00.000Z +\S+T08:45:00.000Z +4$/m,
  );
  expect(outputOf('npx millrace sql sql/first-clicks.sql')).toContain('2023-08-23 17:36:15');
  outputOf('cd sql && npx millrace sql latest-orders.sql');
  expect(await countIn(`read_csv('${at('examples/sql/latest')}/*.csv', header = false)`)).toBe(3n);
}

test('the lock file names no registry', () => {
  expect(readFileSync(join(root, 'package-lock.json'), 'utf8')).not.toContain('"resolved"');
});

const sources = [
  ['npm pack', packed],
  // This installs and builds everything once more.
  ...(isLong ? [['a git URL', () => `git+${pathToFileURL(repository())}`]] : []),
];

describe.skipIf(!process.env.CI && !isLong)('installed elsewhere (skipped unless CI is set)', () => {
  test.each(sources)('from %s, the bin, the library and the examples run', { timeout: 400_000 }, async (_, source) => {
    const at = scratch({ 'package.json': '{}', 'job.mjs': readFileSync(join(root, 'bench/jobs/run.mjs')) });
    run(at(), 'npm', 'install', '--no-audit', source());
    expect(Number.parseInt(run(at(), 'du', '-sk', '--apparent-size', 'node_modules'), 10)).toBeLessThan(
      40_000_000 / 1024,
    );
    // Enough input for the decoding thread to be used.
    const kept = BigInt(run(at(), process.execPath, join(root, 'bench/workload.mjs'), 'bands', '200000', 'in'));
    run(
      at(),
      at('node_modules/.bin/millrace'),
      ...'changes in --key usr --time ts --value tmp --out by-bin'.split(' '),
    );
    run(at(), process.execPath, 'job.mjs', 'bands', 'in', 'by-library', '1000000');
    for (const out of ['by-bin', 'by-library'])
      expect(await duckdb(`SELECT count(*) AS kept FROM ${parquetIn(at(out))}`)).toEqual([{ kept }]);
    await expectExamplesToRun(at);
    // The package has its own copy of the library that detects encodings.
    writeFileSync(at('wide.csv'), '\ufeffunit\n°C\n', 'utf16le');
    expect(run(at(), at('node_modules/.bin/millrace'), 'dedup', 'wide.csv')).toContain('°C');
    // Each fails before it connects.
    for (const [name, words] of [
      ['mqtt', 'mqtt://127.0.0.1:1/topic'],
      ['hyparquet-writer', 'in --out lake --format delta'],
      ['pg', 'in --out postgres://user@127.0.0.1:1/db/table --checkpoint checkpoint'],
    ])
      expect(() => run(at(), at('node_modules/.bin/millrace'), 'dedup', ...words.split(' '))).toThrow(
        `Run: npm install ${name}`,
      );
  });
});
