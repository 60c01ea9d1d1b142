import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { parseLines, root } from './folders.js';

export const bin = join(root, 'dist/millrace.js');

/** Starts a process. `ended` gives its status and all that it printed. */
export function launch([program, ...args], cwd, env = {}) {
  const child = spawn(program, args, { cwd, env: { ...process.env, ...env } });
  const printed = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      printed[name] += text;
    });
  }
  child.stdin.on('error', () => undefined);
  onTestFinished(() => void child.kill('SIGKILL'));
  const ended = new Promise((resolve) =>
    child.on('close', (status, signal) =>
      resolve({ status, signal, ...printed, rows: () => parseLines(printed.stdout) }),
    ),
  );
  return { child, printed, ended };
}

/** `args` is a list, or words with spaces between them. */
export function launchCli(cwd, args, env = {}) {
  return launch([process.execPath, bin, ...(Array.isArray(args) ? args : args.split(' '))], cwd, env);
}

export function cli(cwd, args, input = '', env = {}) {
  const { child, ended } = launchCli(cwd, args, env);
  child.stdin.end(input);
  return ended;
}
