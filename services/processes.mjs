// Processes, folders and ports that last no longer than this process does.
import { spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { mkdtempSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const HOST = '127.0.0.1';
const START_TIMEOUT = 90_000;
const STOP_TIMEOUT = 20_000;

export const here = (path) => fileURLToPath(new URL(path, import.meta.url));

const pids = new Set();
const folders = [];
const ports = new Set();
let janitor;

function tellJanitor() {
  if (!janitor) {
    // Detached, so that a signal to the whole process group spares it.
    janitor = spawn(process.execPath, [here('janitor.mjs')], { detached: true, stdio: ['pipe', 'ignore', 'ignore'] });
    janitor.unref();
  }
  janitor.stdin.write(`${JSON.stringify({ pids: [...pids], folders })}\n`);
}

export function temporaryFolder(name) {
  folders.push(mkdtempSync(join(tmpdir(), `millrace-${name}-`)));
  tellJanitor();
  return folders.at(-1);
}

const isFree = (port) =>
  new Promise((resolve, reject) => {
    const server = createServer();
    server.on('error', (error) => (error.code === 'EADDRINUSE' ? resolve(false) : reject(error)));
    server.listen(port, HOST, () => server.close(() => resolve(true)));
  });

/** Below the range that the system hands out, where a client could take the port while its service is down. */
export async function freePort() {
  for (;;) {
    const port = randomInt(10_000, 32_000);
    if (ports.has(port)) continue;
    ports.add(port);
    if (await isFree(port)) return port;
  }
}

export async function demandPort(port) {
  if (!(await isFree(port))) throw new Error(`${HOST}:${port} is in use. Stop what listens there.`);
}

/** Starts a process, as the `user` with this `uid` and `gid` if one is given. `log()` gives the end of its standard error. */
export function launch([program, ...args], cwd, env, user) {
  const child = spawn(program, args, { cwd, env, ...user });
  let log = '';
  const note = (text) => {
    log = (log + text).slice(-20_000);
  };
  child.stderr.setEncoding('utf8').on('data', note);
  child.on('error', (error) => note(error.message));
  child.stdin.on('error', () => undefined);
  if (child.pid) pids.add(child.pid);
  tellJanitor();
  child.on('exit', () => {
    pids.delete(child.pid);
    tellJanitor();
  });
  const ended = new Promise((resolve) => child.on('close', resolve));
  async function end(signal) {
    const timer = setTimeout(() => child.kill('SIGKILL'), STOP_TIMEOUT);
    if (child.pid) child.kill(signal);
    await ended;
    clearTimeout(timer);
  }
  return { child, ended, end, log: () => log };
}

/** Runs a server until its standard error matches `ready`. After `stop` or `kill`, `start` runs it again. */
export async function startServer({ name, command, folder, env, user, ready = /^ready$/m, stopSignal = 'SIGTERM' }) {
  let server;
  let starting;

  async function boot() {
    server = launch(command, folder, env, user);
    const { child, ended, log } = server;
    child.stdout.resume();
    const timer = setTimeout(() => child.kill('SIGKILL'), START_TIMEOUT);
    const isUp = new Promise((resolve) => child.stderr.on('data', () => ready.test(log()) && resolve(true)));
    const isDown = ended.then(() => {
      starting = undefined;
      return false;
    });
    const hasStarted = await Promise.race([isUp, isDown]);
    clearTimeout(timer);
    if (!hasStarted) throw new Error(`${name} did not start:\n${log()}`);
  }

  function start() {
    starting ??= boot();
    return starting;
  }

  await start();
  return {
    start,
    stop: () => server.end(stopSignal),
    kill: () => server.end('SIGKILL'),
    log: () => server.log(),
    pid: () => server.child.pid,
  };
}
