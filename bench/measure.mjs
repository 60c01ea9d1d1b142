import { execFileSync, spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';

/** Linux keeps the peak itself. Elsewhere it is the highest sample. */
function residentKilobytes(pid) {
  try {
    if (process.platform !== 'linux') return Number(execFileSync('ps', ['-o', 'rss=', '-p', String(pid)]));
    return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0);
  } catch {
    return 0;
  }
}

/** Runs a whole process, and gives its time, its peak memory and what it printed. */
export function measure([program, ...args], cwd) {
  return new Promise((resolve, reject) => {
    const started = performance.now();
    const child = spawn(program, args, { cwd, stdio: ['ignore', 'pipe', 'pipe'] });
    const printed = { stdout: '', stderr: '' };
    let peak = 0;
    const sampler = setInterval(() => {
      peak = Math.max(peak, residentKilobytes(child.pid));
    }, 20);
    for (const stream of ['stdout', 'stderr']) {
      child[stream].on('data', (text) => {
        printed[stream] += text;
      });
    }
    child.on('error', reject);
    child.on('close', (status) => {
      clearInterval(sampler);
      if (status === 0)
        resolve({ seconds: (performance.now() - started) / 1000, megabytes: peak / 1024, stdout: printed.stdout });
      else reject(new Error(`${program} failed:\n${printed.stderr.slice(-3000)}`));
    });
  });
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}
