import fc from 'fast-check';
import { fromFiles, readStream, t, toConsole } from 'millrace';
import { testJob } from 'millrace/testing';
import { expect, onTestFinished, vi } from 'vitest';

export const NOW = Date.UTC(2024, 0, 1);
export const event = { ts: t.timestamp(), id: t.string(), value: t.double() };
export const events = readStream(fromFiles('unused'), event);
export const at = (ts, id = 'a', value = 0) => ({ ts, id, value });
export const rowsOf = (batches) => batches.flatMap((batch) => batch.rows);
export const sorted = (rows) => rows.map((row) => JSON.stringify(Object.entries(row).sort())).sort();

/** A driver, with what its query says in `warnings`. */
export async function drive(stream, options = {}) {
  const warnings = [];
  const spy = vi.spyOn(process.stderr, 'write').mockImplementation((text) => warnings.push(text) > 0);
  onTestFinished(() => spy.mockRestore());
  return Object.assign(await testJob(stream.writeStream(toConsole(), options), { now: NOW }), { warnings });
}

/** Events with few keys, values and times, in units of `tick`, each at most `delay` ticks late, cut into batches. */
export function histories({ tick = 1, delay = 5, longest = 30 } = {}) {
  const row = fc.record({
    time: fc.nat(longest),
    lag: fc.nat(delay),
    id: fc.constantFrom('a', 'b'),
    value: fc.nat(1),
    after: fc.constantFrom('', '', '', 'cut', 'busy', 'restart'),
  });
  return fc
    .array(row, { minLength: 1, maxLength: 30, size: 'max' })
    .map((all) =>
      all
        .toSorted((a, b) => a.time + a.lag - b.time - b.lag)
        .map(({ time, id, value, after }) => ({ row: at((time + 1) * tick, id, value), after })),
    );
}

/** Plays a history and drains it. Every batch is checked to account for its rows. */
export async function play(stream, history) {
  const driver = await drive(stream);
  const batches = [];
  let rows = [];
  for (const [i, { row, after }] of history.entries()) {
    rows.push(row);
    if (after === '' && i < history.length - 1) continue;
    batches.push(...(await driver.add(rows, { settle: after !== 'busy' })));
    rows = [];
    if (after === 'restart') await driver.restart();
  }
  batches.push(...(await driver.drain()));
  await driver.stop();
  for (const { rows: output, rejected, progress } of batches) {
    expect([progress.outputRows, progress.lateRows + progress.rejectedRows]).toEqual([output.length, rejected.length]);
  }
  expect(batches.at(-1).progress.heldRows).toBe(0);
  return batches;
}

export const inOrder = (history) => history.map(({ row }) => row).toSorted((a, b) => a.ts - b.ts);
