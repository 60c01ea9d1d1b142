import { readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';

// A container's quota and its period, under cgroups 2 and under cgroups 1. No quota is "max" or -1.
const QUOTA_FILES = [['cpu.max'], ['cpu/cpu.cfs_quota_us', 'cpu/cpu.cfs_period_us']];

/** The cores this process may use. Node 20 ignores a container's CPU quota, and later versions a quota below 1. */
export function usableCores(cores = availableParallelism(), cgroup = '/sys/fs/cgroup'): number {
  for (const names of QUOTA_FILES) {
    const [quota, period] = names.flatMap((name) => numbersIn(`${cgroup}/${name}`));
    if (quota > 0 && period > 0) return Math.min(cores, Math.ceil(quota / period));
  }
  return cores;
}

function numbersIn(path: string): number[] {
  try {
    return readFileSync(path, 'latin1').split(' ').map(Number);
  } catch {
    return [];
  }
}
