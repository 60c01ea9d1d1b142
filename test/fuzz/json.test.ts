import { isUtf8 } from 'node:buffer';
import fc from 'fast-check';
import { t } from 'millrace';
import { expect, test } from 'vitest';
import { jsonLines } from '../support/folders.js';
import {
  cuttings,
  declared,
  inferred,
  inOneEncoding,
  inOrder,
  linesOf,
  mutated,
  read,
  runs,
  unlessRefused,
} from './reading.js';

const LINES = { format: 'json', framing: 'lines' };
const VALUES = { format: 'json', framing: 'values' };
const TOKENS = [...'{}[]",:\\\n\r\t \0-.e0\x1b', '\\u', '\\ud83d', 'null', '\ufeff', '"a":', '1e999', '}\n{'];

const schema = declared({ a: t.json().nullable(), b: t.json().nullable() });
const value = fc.oneof(fc.jsonValue({ maxDepth: 3 }), fc.string({ unit: 'binary' }), fc.integer(), fc.boolean());
const objects = fc.array(fc.record({ a: value, b: value, other: value }, { requiredKeys: [] }), { maxLength: 8 });
const lines = objects.map(jsonLines);
const array = fc.tuple(objects, fc.constantFrom(0, 1, '\t')).map(([all, space]) => JSON.stringify(all, null, space));
// A string is stored as UTF-8, which has no half of a surrogate pair.
const cell = (each) => (typeof each === 'string' ? each.toWellFormed() : (each ?? null));
const rowOf = ({ a, b }) => ({ a: cell(a), b: cell(b) });

function parseObject(line) {
  try {
    const parsed = JSON.parse(line);
    return parsed?.constructor === Object ? parsed : undefined;
  } catch {
    return undefined;
  }
}

test('each line is what JSON.parse makes of it, or is rejected as JSON.parse refuses it', async () => {
  await fc.assert(
    fc.asyncProperty(mutated(lines, TOKENS).filter(isUtf8), cuttings, async (bytes, cutting) => {
      const expected = { rows: [], lines: [], rejects: [] };
      // Names match in any letter case and with padding, which JSON.parse knows nothing of.
      fc.pre(!/"(?![ab]")(?:\s|\\[nrt])*[ab](?:\s|\\[nrt])*"\s*:/i.test(bytes.toString().normalize('NFKC')));
      for (const [i, written] of linesOf(bytes.toString()).entries()) {
        const line = written.replace(/^\ufeff/, '');
        if (/^[ \t\r]*$/.test(line)) continue;
        const parsed = parseObject(line);
        if (parsed) expected.rows.push(rowOf(parsed));
        (parsed ? expected.lines : expected.rejects).push(i + 1);
      }
      const { layout, ...result } = await read(bytes, schema, { dialect: LINES, ...cutting });
      expect(result).toEqual(expected);
    }),
    runs(400, 12_000),
  );
});

test('an array that JSON.parse takes gives its objects', async () => {
  await fc.assert(
    fc.asyncProperty(array, cuttings, async (text, cutting) => {
      expect((await read(text, schema, cutting)).rows).toEqual(JSON.parse(text).map(rowOf));
    }),
    runs(150, 5000),
  );
});

test('where a damaged array is cut changes nothing', async () => {
  await fc.assert(
    fc.asyncProperty(mutated(array, TOKENS).map(inOneEncoding), cuttings, async (bytes, cutting) => {
      const whole = await read(bytes, schema, { dialect: VALUES });
      expect(await read(bytes, schema, { dialect: VALUES, ...cutting })).toEqual(whole);
    }),
    runs(300, 8000),
  );
});

test('with nothing declared, each line is a row or a reject, or the run ends in a named error', async () => {
  await fc.assert(
    fc.asyncProperty(mutated(lines, TOKENS), cuttings, async (bytes, cutting) => {
      const result = await unlessRefused(read(bytes, inferred, cutting));
      if (result?.layout.dialect.framing !== 'lines') return;
      const written = linesOf(bytes.toString('latin1'));
      const filled = written.flatMap((line, i) => (/^(?:\xef\xbb\xbf)?[ \t\r]*$/.test(line) ? [] : [i + 1]));
      expect(inOrder(result.lines, result.rejects)).toEqual(filled);
    }),
    runs(300, 8000),
  );
});
