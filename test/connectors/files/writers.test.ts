// A model of the programs that write input files, against runs at random moments.

import { closeSync, existsSync, openSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { fromFiles, readStream, t } from 'millrace';
import { expect, test } from 'vitest';
import { effort } from '../../support/effort.js';
import { append, readLines, save, scratch } from '../../support/folders.js';
import { finish, nowhere } from '../../support/jobs.js';

// A row that is cut anywhere gives a wrong number, or none.
const FORMATS = {
  csv: { header: 'text,n\n', row: (n) => `some text,${n}\n` },
  jsonl: { header: '', row: (n) => `{"text":"some text","n":${n}}\n` },
};

/** Each action yields wherever a run may come. While it does, it has its file open, as a real writer has. */
class Writer {
  next = 1000;
  names = 0;

  constructor(at, format) {
    Object.assign(this, { at, log: at('in/app.log'), ...format });
    save(this.log, this.header + this.rows(1));
  }

  rows(count) {
    return Array.from({ length: count }, () => this.row(this.next++)).join('');
  }

  newName(stem) {
    return this.at(`in/${stem}${++this.names}`);
  }

  /** Writes `bytes` to the end of a file, or with `fills` over zeros, and pauses at each share in `pauses`. */
  *write(path, bytes, pauses, fills = false) {
    const descriptor = openSync(path, 'a');
    try {
      let done = 0;
      for (const end of [
        ...pauses.map((share) => Math.floor(share * bytes.length)).sort((a, b) => a - b),
        bytes.length,
      ]) {
        if (fills) save(path, Buffer.concat([bytes.subarray(0, end)], bytes.length));
        else append(path, bytes.subarray(done, end));
        done = end;
        if (end < bytes.length) yield;
      }
    } finally {
      closeSync(descriptor);
    }
  }

  *append({ count, pauses }) {
    yield* this.write(this.log, Buffer.from(this.rows(count)), pauses);
  }

  *rewrite({ count, pauses }) {
    const longer = Buffer.from(readFileSync(this.log) + this.rows(count));
    save(this.log, '');
    yield* this.write(this.log, longer, pauses);
  }

  *replace({ count }) {
    save(this.at('next'), readFileSync(this.log) + this.rows(count));
    yield;
    renameSync(this.at('next'), this.log);
  }

  *rotate(step) {
    this.rotated = this.newName('app.log.');
    renameSync(this.log, this.rotated);
    yield;
    yield* this.write(this.log, Buffer.from(this.header + this.rows(step.count)), step.pauses);
  }

  *copyAndTruncate(step) {
    this.rotated = this.newName('app.log.');
    save(this.rotated, readFileSync(this.log));
    save(this.log, '');
    yield* this.write(this.log, Buffer.from(this.header + this.rows(step.count)), step.pauses);
  }

  *compress({ pauses }) {
    if (!existsSync(this.rotated ?? '')) return;
    yield* this.write(`${this.rotated}.gz`, gzipSync(readFileSync(this.rotated)), pauses);
    yield;
    rmSync(this.rotated);
  }

  *copy({ count, pauses, packs, fills }) {
    const text = Buffer.from(this.header + this.rows(count));
    yield* this.write(this.newName('copy-'), packs ? gzipSync(text) : text, pauses, fills);
  }
}

const step = fc.record({
  action: fc.constantFrom('append', 'rewrite', 'replace', 'rotate', 'copyAndTruncate', 'compress', 'copy'),
  count: fc.oneof(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 50, max: 600 })),
  pauses: fc.array(
    fc.nat(100).map((percent) => percent / 100),
    { maxLength: 3 },
  ),
  packs: fc.boolean(),
  fills: fc.boolean(),
});

// Elsewhere the system does not tell which files are open.
test.runIf(process.platform === 'linux').each(Object.keys(FORMATS))(
  'whenever runs come between writers of %s, each row is read once and none is made up',
  async (format) => {
    await fc.assert(
      fc.asyncProperty(
        fc.array(step, { minLength: 1, maxLength: 7 }),
        fc.infiniteStream(fc.nat(3)),
        fc.constantFrom(200, 1e6),
        async (steps, moments, batchRows) => {
          const at = scratch();
          const writer = new Writer(at, FORMATS[format]);
          const job = readStream(fromFiles(at('in')), { n: t.int() }).writeStream(nowhere, {
            trigger: 'availableNow',
            checkpoint: at('checkpoint'),
            rejected: at('rejected'),
            batchRows,
          });
          const seen = [];
          const run = async () => seen.push(...(await finish(job)).rows.map(({ n }) => n));
          for (const each of steps) {
            if (moments.next().value > 0) await run();
            for (const _ of writer[each.action](each)) if (moments.next().value > 0) await run();
          }
          await run();
          expect(seen.sort((a, b) => a - b)).toEqual(Array.from({ length: writer.next - 1000 }, (_, i) => 1000 + i));
          expect(readLines(at('rejected'))).toEqual([]);
        },
      ),
      { numRuns: effort(25, 500) },
    );
  },
);
