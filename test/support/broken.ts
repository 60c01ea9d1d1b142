import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { expect, onTestFinished } from 'vitest';
import { root } from './folders.js';

/** Runs a program of the tests on sources that are edited, each by `[file, from, to]`. Gives what it prints. */
export async function runBroken(program, args, ...edits) {
  // Inside the package, where its dependencies are found.
  const outfile = join(root, `dist/.broken-${randomUUID()}.mjs`);
  onTestFinished(() => rmSync(outfile, { force: true }));
  const load = ({ path }) => {
    const [, from, to] = edits.find(([file]) => path === join(root, 'src', file)) ?? [];
    if (from === undefined) return undefined;
    const source = readFileSync(path, 'utf8');
    expect(source, 'the code to break').toMatch(from);
    return { contents: source.replace(from, to), loader: 'ts' };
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
