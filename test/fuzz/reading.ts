import { isUtf8 } from 'node:buffer';
import fc from 'fast-check';
import { asyncScheduler } from 'rxjs';
import { expect } from 'vitest';
import { toRows } from '../../src/columns/row-reader.js';
import { specsOf } from '../../src/columns/schema.js';
import { streamOf } from '../../src/connectors/reading/byte-stream.js';
import { LoggedInput } from '../../src/connectors/reading/logged-input.js';
import { hintsFor } from '../../src/connectors/reading/options.js';
import { sniffText } from '../../src/formats/inference/sniff.js';
import { effort } from '../support/effort.js';

export const runs = (quick, long) => ({ numRuns: effort(quick, long) });
export const inferred = { kind: 'inferred', roles: { key: [], time: [], value: [] }, types: [], time: {} };
export const declared = (schema) => ({ kind: 'declared', columns: specsOf(schema), key: [] });

/** Where input stalls, which cuts a chunk, and how many records a byte range and a batch have. */
export const cuttings = fc.record({
  stalls: fc.array(fc.nat(), { maxLength: 6 }),
  records: fc.constantFrom(undefined, 1, 2, 5),
  batchRows: fc.constantFrom(1, 3, 1000),
});

async function* stalling(bytes, stalls) {
  const places = [0, ...stalls.map((at) => at % (bytes.length + 1)).sort((a, b) => a - b), bytes.length];
  for (let i = 1; i < places.length; i++) yield* [bytes.subarray(places[i - 1], places[i]), new Uint8Array(0)];
}

/** Reads text as every source does, with no disk. Rows have their lines in `lines`. The dialect is detected if absent. */
export async function read(input, schema, { dialect, stalls = [], records, batchRows = 1000 } = {}) {
  const bytes = Buffer.from(input);
  const feed = new LoggedInput('input', { schema, batchRows, warn: () => undefined, scheduler: asyncScheduler });
  const layout = dialect
    ? { dialect, start: 0, line: 0 }
    : sniffText(bytes, true, hintsFor('input', {}, feed.batcher.inferrer));
  async function* chunks() {
    let { line } = layout;
    const stream = streamOf(stalling(bytes.subarray(layout.start), stalls));
    // A weight that keeps the buffers small, and the runs quick.
    for await (const cut of feed.cutter.cut(stream, layout.dialect, { expectedBytes: 1 << 13, chunkBytes: 1 << 13 })) {
      const decode = (spec, range) => cut.decode(spec, range ?? (records && { from: 0, to: cut.size, records }));
      yield feed.chunkOf({ ...cut, decode }, line);
      line = undefined;
    }
  }
  const result = { rows: [], lines: [], rejects: [] };
  feed.batcher.start(chunks());
  for (let batch = await feed.next(); batch; batch = await feed.next()) {
    result.rows.push(...toRows(batch.rows));
    for (let row = 0; row < batch.rows.length; row++) result.lines.push(batch.rows.originOf(row).line);
    result.rejects.push(...batch.rejects.map(({ origin }) => origin.line));
  }
  await feed.close();
  return { ...result, layout };
}

/** Undefined if it ends in an error of ours. Any other error fails the test. */
export function unlessRefused(promise) {
  return promise.catch((error) => {
    if (error.name !== 'MillraceError') throw error;
    expect(error.message).not.toContain('\x1b');
    return undefined;
  });
}

/** Bytes with a few changes: some put in, some taken out or overwritten, a stretch repeated, the end cut off. */
export function mutated(valid, tokens) {
  const insert = fc.oneof(
    fc.constantFrom(...tokens).map((token) => Buffer.from(token)),
    fc.uint8Array({ maxLength: 2 }),
  );
  const change = fc.record({
    at: fc.noBias(fc.nat()),
    removed: fc.constantFrom(0, 0, 0, 1, 1, 1, 2, 9, -7, 1e6),
    insert,
  });
  return fc.tuple(valid, fc.array(change, { maxLength: 4 })).map(([input, changes]) =>
    changes.reduce((bytes, { at, removed, insert: added }) => {
      const place = at % (bytes.length + 1);
      return Buffer.concat([bytes.subarray(0, place), added, bytes.subarray(Math.max(0, place + removed))]);
    }, Buffer.from(input)),
  );
}

/** Text that is UTF-8 or Windows-1252 throughout. In a mix, what a chunk is read as depends on where it was cut. */
export function inOneEncoding(bytes) {
  return isUtf8(bytes) ? bytes : Buffer.from(bytes.toString('latin1').replace(/[\xc2-\xf4]/g, '\xfc'), 'latin1');
}

/** A last line of nothing but control characters, such as the zeros that a crash leaves, is no row. */
export function linesOf(text, newline = '\n') {
  const lines = text.split(newline);
  return /[^\0- ]/.test(lines.at(-1)) ? lines : lines.slice(0, -1);
}

export const inOrder = (...lists) => lists.flat().sort((a, b) => a - b);
