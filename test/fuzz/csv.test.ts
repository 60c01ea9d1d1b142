import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import { t } from 'millrace';
import { expect, test } from 'vitest';
import { RowWriter } from '../../src/columns/row-writer.js';
import { encodeCsv } from '../../src/formats/csv/write.js';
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

const NAMES = ['first', 'second', 'third'];
const TOKENS = [...'",;\t|\n\r \0.-#\x1b', '""', '\r\n', '\ufeff', '1,5', '03/04/2024', 'sep=;\n'];
const texts = declared(Object.fromEntries(NAMES.map((name) => [name, t.string()])));
const dialect = { format: 'csv', delimiter: 0x2c, newline: 0x0a, names: NAMES, unnamed: [], minFields: 3, marks: [] };

const text = fc.oneof(fc.string({ unit: fc.constantFrom(...'",;\n\r\t =+-@1aé😀') }), fc.string({ unit: 'grapheme' }));
// A row with nothing in it is no row.
const records = fc.array(
  fc.tuple(text, text, text).filter((cells) => cells.some(Boolean)),
  { maxLength: 8 },
);
const field = (cell) => (/^\w*$/.test(cell) ? cell : `"${cell.replaceAll('"', '""')}"`);
const table = fc
  .tuple(records, fc.constantFrom('\n', '\r\n'))
  .map(([all, end]) => all.map((cells) => cells.map(field).join() + end).join(''));
const readings = fc
  .tuple(
    fc.array(fc.tuple(fc.date({ noInvalidDate: true }), fc.constantFrom('ann', 'bob'), fc.double()), { maxLength: 8 }),
    fc.constantFrom(...',;\t|'),
  )
  .map(([rows, delimiter]) =>
    [['ts', 'usr', 'tmp'], ...rows.map(([ts, ...rest]) => [ts.toISOString(), ...rest])]
      .map((cells) => `${cells.join(delimiter)}\n`)
      .join(''),
  );

test('a table is what csv-parse makes of it', async () => {
  await fc.assert(
    fc.asyncProperty(table, cuttings, async (written, cutting) => {
      const { rows, rejects } = await read(written, texts, { dialect, ...cutting });
      expect({ rows, rejects }).toEqual({ rows: parse(written, { columns: NAMES }), rejects: [] });
    }),
    runs(200, 25_000),
  );
});

test('where a damaged table is cut changes nothing', async () => {
  await fc.assert(
    fc.asyncProperty(mutated(table, TOKENS).map(inOneEncoding), cuttings, async (bytes, cutting) => {
      expect(await read(bytes, texts, { dialect, ...cutting })).toEqual(await read(bytes, texts, { dialect }));
    }),
    runs(300, 40_000),
  );
});

test('each line under the header is a row or a reject, or the run ends in a named error', async () => {
  const schemas = fc.constantFrom(
    inferred,
    { ...inferred, roles: { key: ['usr'], time: ['ts'], value: ['tmp'] } },
    declared({ ts: t.timestamp(), usr: t.string(), tmp: t.double() }),
  );
  await fc.assert(
    fc.asyncProperty(mutated(readings, TOKENS), schemas, cuttings, async (bytes, schema, cutting) => {
      const result = await unlessRefused(read(bytes, schema, cutting));
      // Two quotes may join lines.
      if (result?.layout.dialect.format !== 'csv' || bytes.indexOf('"') !== bytes.lastIndexOf('"')) return;
      const { start, line, dialect: own } = result.layout;
      const [delimiter, newline] = [own.delimiter, own.newline].map((byte) => String.fromCharCode(byte));
      const isBlank = (each) => /^(?:\xef\xbb\xbf)?[ \t\r]*$/.test(each.replaceAll(delimiter, ' '));
      const written = linesOf(bytes.toString('latin1', start), newline);
      expect(inOrder(result.lines, result.rejects)).toEqual(
        written.flatMap((each, i) => (isBlank(each) ? [] : [line + i + 1])),
      );
    }),
    runs(400, 40_000),
  );
});

test('csv-parse reads back what is written, and no cell of it is a formula', () => {
  const fields = NAMES.map((name) => ({ name, type: 'string', nullable: false }));
  fc.assert(
    fc.property(records, (all) => {
      const writer = new RowWriter(fields);
      writer.addAll(all.map(([first, second, third]) => ({ first, second, third })));
      const batch = writer.finish();
      const [raw, guarded] = [true, false].map((rawText) =>
        parse(Buffer.concat([...encodeCsv(batch, { rawText }, () => undefined)]), { from: 2 }),
      );
      expect(raw).toEqual(all);
      const isNumber = (cell) => !/\s/.test(cell) && !Number.isNaN(Number(cell));
      const isFormula = (cell) => /^[\t\r]/.test(cell) || (/^[=+\-@]/.test(cell.trimStart()) && !isNumber(cell));
      expect(guarded).toEqual(all.map((cells) => cells.map((cell) => (isFormula(cell) ? `'${cell}` : cell))));
    }),
    runs(200, 25_000),
  );
});
