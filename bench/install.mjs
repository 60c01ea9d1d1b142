// Installs the peers into a cache outside the project, once, and gives the commands that run them.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const DUCKDB = '@duckdb/node-api@2.0.0-r.1';
const JAVA_PACKAGES = [
  'lang',
  'lang.invoke',
  'lang.reflect',
  'io',
  'net',
  'nio',
  'util',
  'util.concurrent',
  'util.concurrent.atomic',
];
const SUN_PACKAGES = ['nio.ch', 'nio.cs', 'security.action', 'util.calendar'];

export const cache =
  process.env.MILLRACE_CACHE ?? join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'millrace');
export const here = (path) => fileURLToPath(new URL(path, import.meta.url));

/** Makes a folder of the cache, unless an earlier run finished it. */
export function cached(name, make) {
  const folder = join(cache, name);
  if (!existsSync(join(folder, '.done'))) {
    console.error(`Preparing ${folder}`);
    mkdirSync(folder, { recursive: true });
    make(folder);
    writeFileSync(join(folder, '.done'), '');
  }
  return folder;
}

function run(cwd, program, ...args) {
  try {
    execFileSync(program, args, { cwd, stdio: ['ignore', 2, 2] });
  } catch (error) {
    throw error.code === 'ENOENT'
      ? new Error(`This peer needs ${program}: install a JDK of version 17 or 21, and Maven.`)
      : error;
  }
}

export function duckdb(sql) {
  const home = cached(DUCKDB.replace(/\W/g, '_'), (folder) => {
    writeFileSync(join(folder, 'package.json'), '{}');
    run(folder, 'npm', 'install', '--silent', '--ignore-scripts', DUCKDB);
  });
  return [process.execPath, here('peers/duckdb.mjs'), home, sql];
}

/** `peer` is a folder in peers/ with a pom.xml and the source of the class `main`. */
export function java(peer, main, ...args) {
  const source = here(`peers/${peer}`);
  const hash = createHash('sha256');
  for (const name of readdirSync(source)) hash.update(readFileSync(join(source, name)));
  const libraries = (folder) => readFileSync(join(folder, 'classpath'), 'utf8').trim();
  const home = cached(`${peer}-${hash.digest('hex').slice(0, 8)}`, (folder) => {
    cpSync(source, folder, { recursive: true });
    run(folder, 'mvn', '--quiet', '--batch-mode', 'dependency:build-classpath', '-Dmdep.outputFile=classpath');
    run(folder, 'javac', '-proc:none', '-nowarn', '-cp', libraries(folder), `${main}.java`);
  });
  const packages = [...JAVA_PACKAGES.map((name) => `java.${name}`), ...SUN_PACKAGES.map((name) => `sun.${name}`)];
  const opens = packages.map((name) => `--add-opens=java.base/${name}=ALL-UNNAMED`);
  return ['java', '-Xmx6g', ...opens, '-cp', home + delimiter + libraries(home), main, ...args];
}
