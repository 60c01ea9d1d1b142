import { gzipSync } from 'node:zlib';
import { expect } from 'vitest';
import { bin, launch } from '../support/cli.js';
import { scratch } from '../support/folders.js';

export const MB = 2 ** 20;
export const many = (length, make) => Array.from({ length }, (_, i) => make(i));

/** A small gzip file that unpacks to `start` and then this many megabytes of `unit`. */
export function bomb(start, unit, megabytes) {
  const block = gzipSync(Buffer.alloc(MB - (MB % unit.length), unit));
  return Buffer.concat([gzipSync(start), ...many(megabytes, () => block)]);
}

/** Runs the bin with a heap of 256 MB on `content`, which is both the file `input` and standard input. */
export async function withSmallHeap(content, args = 'dedup input --key a') {
  const at = scratch({ input: content });
  const { child, ended } = launch([process.execPath, '--max-old-space-size=256', bin, ...args.split(' ')], at());
  child.stdin.end(content);
  return { ...(await ended), at };
}

export function expectRefusal({ status, stderr }, pattern, code = 'LIMIT_EXCEEDED') {
  expect(stderr).toMatch(pattern);
  expect(stderr).toContain(`[${code}]`);
  expect(status).toBe(1);
}
