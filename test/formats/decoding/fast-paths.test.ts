import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { FIELD_TYPES } from '../../../src/columns/batch.js';
import { BOOLEAN, EMPTY, LOOSE, NESTED, NULL, NUMBER, TEXT } from '../../../src/formats/constants.js';
import { PlainLines } from '../../../src/formats/csv/plain-lines.js';
import { CellTable } from '../../../src/formats/decoding/cell-table.js';
import { PADDING } from '../../../src/formats/decoding/chunk.js';
import { decodeChunk } from '../../../src/formats/decoding/decode.js';
import { readPlainNumbers } from '../../../src/formats/decoding/kernel.js';
import { splitRecords } from '../../../src/formats/decoding/records.js';
import { profileCells } from '../../../src/formats/inference/profile-cells.js';

const padded = (text) => ({ buffer: Buffer.from(text + '\0'.repeat(PADDING)), length: Buffer.byteLength(text) });

function split(text, dialect) {
  const { table } = splitRecords({ ...padded(text), dialect }, (name) => name !== 'b');
  const records = Array.from({ length: table.count }, (_, record) => [
    [table.starts[record], table.ends[record], table.lines[record], table.rejectReasons.get(record)],
    [...table.columns.values()].map((cells) =>
      cells.kinds[record] > EMPTY ? table.textOf(cells, record) : cells.kinds[record],
    ),
  ]);
  return JSON.stringify([records, table.starts[table.count], table.lines[table.count]]);
}

test('plain lines of CSV are split as the general scanner splits them', () => {
  const plain = fc.constantFrom('', '1', 'a', 'c', 'é', 'x y', '"q"', '""', '"a,;\tb"', 'longer than sixteen bytes');
  const odd = fc.constantFrom(
    ' ',
    ' a',
    'a ',
    '\r',
    'a\r',
    '\t',
    '"',
    'a"b',
    '"a""b"',
    '"a\nb"',
    '"a" ',
    '"a"b',
    '\ufeffa',
    '\0',
  );
  const field = fc.oneof({ arbitrary: plain, weight: 20 }, odd);
  const line = fc.oneof(
    { arbitrary: fc.tuple(field, field, field), weight: 20 },
    fc.array(field, { maxLength: 5 }),
    fc.constant(['a', 'b', 'c']),
  );
  const lines = fc.array(line, { maxLength: 60, size: 'max' });
  fc.assert(
    fc.property(lines, fc.constantFrom(',', ';', '\t'), fc.constantFrom('\n', '\r\n', '\r'), (all, mark, end) => {
      const text = all.map((fields) => fields.join(mark)).join(end);
      const syntax = { delimiter: mark.charCodeAt(0), newline: end.charCodeAt(end.length - 1) };
      const dialect = { ...syntax, format: 'csv', names: ['a', 'b', 'c'], unnamed: [], minFields: 3, marks: [] };
      const fast = split(text, dialect);
      const scan = vi.spyOn(PlainLines.prototype, 'scan').mockImplementation((from) => from);
      const general = split(text, dialect);
      scan.mockRestore();
      expect(fast).toBe(general);
    }),
    { numRuns: 400 },
  );
});

test('usual cells are counted as the general loop counts them', () => {
  const numbers = ['0', '-0', '7', '-2.5', '1.0', '1e3', '25568', '25569.1234567', '20240131', '9007199254740993'];
  const texts = [...numbers, '007', '+1', '1,5', 'word', 'TRUE', 'false', 'n/a', 'NaN', 'inf', '10:00'];
  const cell = fc.oneof(
    fc.tuple(fc.constantFrom(TEXT, LOOSE), fc.constantFrom(...texts)),
    fc.tuple(fc.constant(NUMBER), fc.constantFrom(...numbers)),
    fc.constantFrom([NULL, ''], [EMPTY, ''], [BOOLEAN, 'true'], [NESTED, '[1]']),
  );
  fc.assert(
    fc.property(fc.constantFrom(0, 90, 110), fc.array(cell, { maxLength: 80, size: 'max' }), (words, rest) => {
      const all = [...Array(words).fill([LOOSE, 'word']), ...rest];
      const { buffer, length } = padded(all.map(([, text]) => `${text}\n`).join(''));
      const table = new CellTable(buffer, length, all.length + 1);
      const cells = table.column('x');
      let at = 0;
      for (const [kind, text] of all) {
        cells.set(table.count, kind, at, at + text.length);
        table.accept(at + text.length);
        at += text.length + 1;
      }
      const fast = profileCells(table, cells);
      // Any rejected record leaves all to the general loop.
      table.rejectReasons.set(table.count, 'it is past the end');
      expect(fast).toEqual(profileCells(table, cells));
    }),
    { numRuns: 300 },
  );
});

test('a plain number of any length is read as JavaScript reads it, and nothing else is', () => {
  const cell = fc.string({ unit: fc.constantFrom(...'00112345678999..,-e/: '), minLength: 1, maxLength: 11 });
  fc.assert(
    fc.property(fc.array(cell, { size: 'medium' }), fc.constantFrom('.', ',', null), (texts, mark) => {
      const text = texts.join('');
      const table = new CellTable(Buffer.alloc(text.length + PADDING, text || ' '), text.length, texts.length);
      const cells = table.column('a');
      for (let start = 0; table.count < texts.length; table.count++) {
        cells.set(table.count, LOOSE, start, start + texts[table.count].length);
        start += texts[table.count].length;
      }
      const values = new Float64Array(texts.length);
      readPlainNumbers(table, cells, values, mark);
      const plain = new RegExp(`^-?(0|[1-9]\\d*)${mark ? `([${mark}]\\d+)?` : ''}$`);
      expect([...values]).toEqual(
        texts.map((each) => (plain.test(each) ? Number(each.replace(',', '.')) : Number.NaN)),
      );
    }),
    { numRuns: 500 },
  );
});

test('columns of any type are the same in a shared buffer that has old data, or too little room', () => {
  const cell = fc.constantFrom('1', '-2.5', '9007199254740993', 'true', '"a"', '"2024-01-31T12:00:00Z"', '[1]', 'null');
  const type = fc.constantFrom(...FIELD_TYPES);
  const dialect = { format: 'json', framing: 'lines' };
  fc.assert(
    fc.property(
      fc.tuple(type, type, type),
      fc.array(fc.tuple(cell, cell, cell), { minLength: 1 }),
      fc.nat(600),
      (types, rows, room) => {
        const text = rows.map(([a, b, c]) => `{"0":${a},"1":${b},"2":${c}}\n`).join('');
        const columns = types.map((type, i) => ({
          name: `${i}`,
          from: [`${i}`],
          type,
          nullable: true,
          inferred: true,
        }));
        const spec = { columns, infersColumns: false, nestedPaths: [], requiredNames: [], nullValues: [] };
        const resultBuffer = Buffer.from(new SharedArrayBuffer(room)).fill(0xab);
        const decode = (more) => decodeChunk({ ...padded(text), dialect, ...more }, spec);
        expect(decode({ resultBuffer })).toEqual(decode({}));
      },
    ),
    { numRuns: 300 },
  );
});
