// Downloads and builds things once, into a cache outside the project. The benchmark's peers use it too.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  closeSync,
  cpSync,
  existsSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { homedir } from 'node:os';
import { basename, delimiter, join, resolve } from 'node:path';
import { waitForLockSync } from 'fs-native-extensions';
import { demand, findProgram } from './needs.mjs';

const cache = resolve(
  process.env.MILLRACE_CACHE ?? join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'millrace'),
);

/** Makes a folder of the cache, unless an earlier run finished it. Waits if another process is making it. */
export function cached(name, make) {
  const folder = join(cache, name);
  const done = join(folder, '.done');
  if (existsSync(done)) return folder;
  mkdirSync(cache, { recursive: true });
  // A lock rather than a rename, since a Python environment cannot be moved. The system frees it if its holder dies.
  const lock = openSync(`${folder}.lock`, 'a');
  try {
    waitForLockSync(lock);
    if (existsSync(done)) return folder;
    console.error(`Preparing ${folder}`);
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder);
    make(folder);
    writeFileSync(done, '');
    return folder;
  } finally {
    closeSync(lock);
  }
}

export function run(cwd, program, ...args) {
  execFileSync(program, args, { cwd, stdio: ['ignore', 2, 2] });
}

/** Installs a package of conda-forge, and gives the folder that has its `bin`. */
export function fromCondaForge(name, version) {
  const install = (folder) => {
    const flags = ['--yes', '--quiet', '--override-channels', '--channel', 'conda-forge'];
    run(folder, findProgram('micromamba'), 'create', ...flags, '--prefix', join(folder, 'env'), `${name}=${version}`);
  };
  return join(cached(`${name}-${version}`, install), 'env');
}

/** Builds a folder that holds a pom.xml and Java sources, and gives the class path that runs them. */
export function javaClasspath(source) {
  const names = readdirSync(source);
  const hash = createHash('sha256');
  for (const name of names) hash.update(readFileSync(join(source, name)));
  const libraries = (folder) => readFileSync(join(folder, 'classpath'), 'utf8').trim();
  const home = cached(`${basename(source)}-${hash.digest('hex').slice(0, 8)}`, (folder) => {
    demand('java');
    cpSync(source, folder, { recursive: true });
    run(folder, 'mvn', '--quiet', '--batch-mode', 'dependency:build-classpath', '-Dmdep.outputFile=classpath');
    const sources = names.filter((name) => name.endsWith('.java'));
    run(folder, 'javac', '-proc:none', '-nowarn', '-cp', libraries(folder), ...sources);
  });
  return home + delimiter + libraries(home);
}
