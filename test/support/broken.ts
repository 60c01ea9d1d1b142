import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { expect, onTestFinished } from 'vitest';
import { effort } from './effort.js';
import { root } from './folders.js';

/** Each break costs a build and a search, so the quick run tries every fourth. */
export const toTry = (breaks) => breaks.filter((_, i) => i % effort(4, 1) === 0);

/** The source of a file with this edit, which must still fit it. */
export function edited([file, from, to]) {
  const source = readFileSync(join(root, 'src', file), 'utf8');
  expect(source, 'the code to break').toMatch(from);
  return source.replace(from, to);
}

/** Runs a program of the tests on sources that are edited, each by `[file, from, to]`. Gives what it prints. */
export async function runBroken(program, args, ...edits) {
  // Inside the package, where its dependencies are found.
  const outfile = join(root, `dist/.broken-${randomUUID()}.mjs`);
  onTestFinished(() => rmSync(outfile, { force: true }));
  const load = ({ path }) => {
    const edit = edits.find(([file]) => path === join(root, 'src', file));
    return edit && { contents: edited(edit), loader: 'ts' };
  };
  await build({
    entryPoints: [join(root, 'test', program)],
    alias: { 'millrace/testing': join(root, 'src/testing/index.ts'), millrace: join(root, 'src/index.ts') },
    plugins: [{ name: 'break', setup: ({ onLoad }) => onLoad({ filter: /\.ts$/ }, load) }],
    outfile,
    bundle: true,
    packages: 'external',
    format: 'esm',
    platform: 'node',
    logLevel: 'silent',
  });
  return (await promisify(execFile)(process.execPath, [outfile, ...args.map(String)], { timeout: 110_000 })).stdout;
}
