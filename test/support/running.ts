import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';

/** The number of a checkpoint's last plan (`offsets`) or commit, or -1. */
export function lastOf(checkpoint, kind) {
  const folder = join(checkpoint, kind);
  return Math.max(
    -1,
    ...(existsSync(folder) ? readdirSync(folder) : []).filter((name) => /^\d+$/.test(name)).map(Number),
  );
}

/** Waits for a condition, and fails if the process ends first. */
export async function until(run, condition) {
  while (!(await condition())) {
    expect([run.child.exitCode, run.child.signalCode], run.printed.stderr).toEqual([null, null]);
    await sleep(1);
  }
}
