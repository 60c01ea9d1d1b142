import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export const root = fileURLToPath(new URL('../..', import.meta.url));

/** A folder that goes when the test ends, as a function from a name to its path. */
export function scratch(files = {}) {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const at = (name = '') => join(folder, name);
  for (const [name, content] of Object.entries(files)) save(at(name), content);
  return at;
}

/** Writes a file that has been quiet for a while, so that no reader waits for it. */
export function save(path, content, flag = 'w') {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content, { flag });
  const past = Date.now() / 1000 - 60 + performance.now() / 1e6;
  utimesSync(path, past, past);
}

export const append = (path, content) => save(path, content, 'a');
export const jsonLines = (rows) => rows.map((row) => `${JSON.stringify(row)}\n`).join('');
export const parseLines = (text) =>
  text
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
export const visible = (folder) =>
  existsSync(folder)
    ? readdirSync(folder)
        .filter((name) => !name.startsWith('.'))
        .sort()
    : [];
export const readLines = (folder) =>
  visible(folder).flatMap((name) => parseLines(readFileSync(join(folder, name), 'utf8')));
export const allFiles = (folder) => readdirSync(folder, { recursive: true }).sort();
export const allText = (folder) =>
  allFiles(folder)
    .filter((name) => statSync(join(folder, name)).isFile())
    .map((name) => readFileSync(join(folder, name), 'latin1'))
    .join();
