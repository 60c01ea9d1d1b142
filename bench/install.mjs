// Installs the peers into a cache outside the project, once, and gives the commands that run them.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { cached, javaClasspath, run } from '../services/cache.mjs';

export { cached };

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

export const here = (path) => fileURLToPath(new URL(path, import.meta.url));

export function duckdb(sql) {
  const home = cached(DUCKDB.replace(/\W/g, '_'), (folder) => {
    writeFileSync(join(folder, 'package.json'), '{}');
    run(folder, 'npm', 'install', '--silent', '--ignore-scripts', DUCKDB);
  });
  return [process.execPath, here('peers/duckdb.mjs'), home, sql];
}

/** `peer` is a folder in peers/ with a pom.xml and the source of the class `main`. */
export function java(peer, main, ...args) {
  const packages = [...JAVA_PACKAGES.map((name) => `java.${name}`), ...SUN_PACKAGES.map((name) => `sun.${name}`)];
  const opens = packages.map((name) => `--add-opens=java.base/${name}=ALL-UNNAMED`);
  return ['java', '-Xmx6g', '-XX:+UseParallelGC', ...opens, '-cp', javaClasspath(here(`peers/${peer}`)), main, ...args];
}

const STORE = 'spark.sql.streaming.stateStore';
const ROCKSDB = [
  `-D${STORE}.providerClass=org.apache.spark.sql.execution.streaming.state.RocksDBStateStoreProvider`,
  `-D${STORE}.rocksdb.changelogCheckpointing.enabled=true`,
  `-D${STORE}.rocksdb.trackTotalNumberOfRows=false`,
];

/** By state store: the command that runs SparkPeer with these arguments. */
export function sparks(...args) {
  const [program, ...rest] = java('spark', 'SparkPeer', ...args.map(String));
  return { heap: [program, ...rest], RocksDB: [program, ...ROCKSDB, ...rest] };
}

export const node = (script, ...args) => [process.execPath, here(script), ...args.map(String)];
