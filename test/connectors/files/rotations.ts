import { existsSync, readFileSync, renameSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect } from 'vitest';
import { append, save } from '../../support/folders.js';

export const lines = (...numbers) => numbers.map((n) => `{"n":${n}}\n`).join('');

const rotations = {
  rename: (log, i) => renameSync(log, `${log}.${i}`),
  'copy and truncate': (log, i) => save(`${log}.${i}`, readFileSync(log)),
  compress: (log, i) => save(`${log}.${i}.gz`, gzipSync(readFileSync(log))),
  'rename over older ones': (log) => {
    if (existsSync(`${log}.old`)) renameSync(`${log}.old`, `${log}.older`);
    renameSync(log, `${log}.old`);
  },
};

export const rotationSteps = fc.array(
  fc.record({ before: fc.nat(2), rotation: fc.option(fc.constantFrom(...Object.keys(rotations))), after: fc.nat(2) }),
  { maxLength: 5 },
);

/** Plays the steps on in/app.log. After each, `read` gives the new numbers: they must come once each, and in order. */
export async function checkRotations(at, steps, read) {
  const log = at('in/app.log');
  let next = 0;
  const more = (count) => lines(...Array.from({ length: count }, () => next++));
  save(log, more(1));
  const seen = await read(at);
  for (const [i, { before, rotation, after }] of steps.entries()) {
    append(log, more(before));
    rotations[rotation]?.(log, i);
    save(log, more(after + Number(rotation !== null)), rotation ? 'w' : 'a');
    seen.push(...(await read(at)));
  }
  expect(seen).toEqual(Array.from({ length: next }, (_, n) => n));
}
