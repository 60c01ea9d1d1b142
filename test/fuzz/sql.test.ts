import fc from 'fast-check';
import { sql } from 'millrace/sql';
import { testJob } from 'millrace/testing';
import { expect, test } from 'vitest';
import { scripts } from '../conformance/flink/scripts.mjs';
import { effort } from '../support/effort.js';

const all = [...scripts.values()].map((text) => text.replace(/^--.*/gm, '').match(/'[^']*'|\w+|<=|>=|=>|\|\||<>|\S/g));
const words = [...new Set(all.flat()), "'", '`', '/*', '\0', '1e999', '9'.repeat(50), '__proto__', 'NULL', '😀'];
const edit = fc.record({
  fromEnd: fc.oneof(fc.nat(60), fc.nat(300)),
  removed: fc.nat(2),
  added: fc.array(fc.constantFrom(...words), { maxLength: 2 }),
});
const damaged = fc
  .tuple(fc.constantFrom(...all), fc.array(edit, { minLength: 1, maxLength: 2 }))
  .map(([tokens, edits]) =>
    edits
      .reduce(
        (text, { fromEnd, removed, added }) => text.toSpliced(Math.max(0, text.length - fromEnd), removed, ...added),
        tokens,
      )
      .join(' '),
  );
const row = {
  id: '1',
  item: 'tea',
  currency: 'EUR',
  since: 1e12,
  delivered: 1e12,
  n: 1,
  v: 0.5,
  price: '1.5',
  ts: 1e12,
  s: 'x',
  t: '',
  yes: true,
  ms: 1,
  at: 0,
  big: 2,
  f: 1,
  a: 'a',
  b: 'b',
};

test('a damaged script is refused at a place, or is a job that runs or fails at one', async () => {
  await fc.assert(
    fc.asyncProperty(fc.oneof({ weight: 9, arbitrary: damaged }, fc.string({ unit: 'binary' })), async (text) => {
      try {
        const job = sql(text);
        const driver = await testJob(job);
        await driver.add(Object.fromEntries(job.plan.sources.map(({ name }) => [name, [row, {}]])));
        await driver.drain();
      } catch (error) {
        expect(error.message).toMatch(/^sql:\d+:\d+: /);
      }
    }),
    { numRuns: effort(1500, 60_000) },
  );
});
