import { execFileSync, spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';

/** Resident kilobytes: the peak, which Linux keeps itself, and those that no file backs. */
function memoryOf(pid) {
  try {
    if (process.platform !== 'linux')
      return Array(2).fill(Number(execFileSync('ps', ['-o', 'rss=', '-p', String(pid)])));
    const status = readFileSync(`/proc/${pid}/status`, 'utf8');
    return [/VmHWM:\s*(\d+)/, /RssAnon:\s*(\d+)/].map((pattern) => Number(pattern.exec(status)?.[1] ?? 0));
  } catch {
    return [0, 0];
  }
}

/** Starts a whole process. `ended` gives its time, its peak memory, what it printed, and the batches that it reported. */
export function start([program, ...args], cwd, env = {}) {
  const started = performance.now();
  const child = spawn(program, args, { cwd, env: { ...process.env, ...env }, stdio: ['ignore', 'pipe', 'pipe'] });
  const [batches, events] = [[], new EventEmitter()];
  let [stdout, stderr, peaks, cores] = ['', '', [0, 0], Number.NaN];
  const sampler = setInterval(() => {
    peaks = memoryOf(child.pid).map((kilobytes, i) => Math.max(peaks[i], kilobytes / 1024));
    cores = (1000 * cpuSeconds(child.pid)) / (performance.now() - started) || cores;
  }, 20);
  child.stderr.on('data', (text) => {
    stderr += text;
  });
  createInterface({ input: child.stdout }).on('line', (line) => {
    stdout += `${line}\n`;
    if (/^{.*"inputRows":[1-9]/.test(line)) events.emit('batch', batches[batches.push(JSON.parse(line)) - 1]);
  });
  const ended = once(child, 'close')
    .finally(() => clearInterval(sampler))
    .then(([status]) => {
      if (status !== 0 && !child.killed) throw new Error(`${program} failed:\n${stderr.slice(-3000)}`);
      return {
        seconds: (performance.now() - started) / 1000,
        cores,
        megabytes: peaks[0],
        anonymous: peaks[1],
        stdout,
        batches,
      };
    });
  const rowsRead = () => batches.reduce((sum, { inputRows }) => sum + inputRows, 0);
  return {
    child,
    batches,
    ended,
    /** Waits until it has reported so many rows. */
    async reach(rows) {
      while (rowsRead() < rows)
        await Promise.race([
          once(events, 'batch'),
          ended.then(() => Promise.reject(new Error(`${program} has ended.`))),
        ]);
    },
    stop: () => child.kill('SIGKILL') && ended,
  };
}

export const measure = (command, cwd, env) => start(command, cwd, env).ended;

export function quantile(values, share) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length * share)];
}

export const median = (values) => quantile(values, 0.5);

/** The processor time that a process has had, where Linux tells. It counts in hundredths of a second. */
export function cpuSeconds(pid) {
  try {
    const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(' ').slice(13, 15);
    return (Number(user) + Number(system)) / 100;
  } catch {
    return Number.NaN;
  }
}
