import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import { t } from 'millrace';
import { describe, expect, test } from 'vitest';
import { toRows } from '../../../src/columns/row-reader.js';
import { specsOf } from '../../../src/columns/schema.js';
import { chunkBytesOf } from '../../../src/formats/decoding/chunk.js';
import { decodeChunk } from '../../../src/formats/decoding/decode.js';
import { cutRecords } from '../../../src/formats/decoding/records.js';

const LINES = { format: 'json', framing: 'lines' };
const VALUES = { format: 'json', framing: 'values' };

/** Each record's row, or 'rejected'. */
function decode(text, dialect, schema) {
  const columns = specsOf(schema);
  const decoded = decodeChunk(chunkBytesOf(Buffer.from(text), dialect), {
    columns,
    infersColumns: false,
    nestedPaths: [],
    requiredNames: [],
    nullValues: [],
  });
  const rejected = new Set(decoded.rejects.map(({ record }) => record));
  const fields = columns.map((column) => ({ ...column, nullable: true }));
  return toRows({ fields, length: decoded.count, columns: decoded.columns }).map((row, i) =>
    rejected.has(i) ? 'rejected' : row,
  );
}

function decodeInTwo(text, dialect, schema, at) {
  const bytes = Buffer.from(text);
  const cut = cutRecords(
    chunkBytesOf(bytes.subarray(0, at % (bytes.length + 1)), dialect).buffer,
    at % (bytes.length + 1),
    dialect,
  );
  return [...decode(bytes.subarray(0, cut), dialect, schema), ...decode(bytes.subarray(cut), dialect, schema)];
}

const text = fc.oneof(
  fc.string({ unit: 'grapheme' }),
  fc.string({ unit: fc.constantFrom(...'"\\/\n\t{}[],: aé'), maxLength: 40 }),
);
const digits = (maxLength) =>
  fc.string({ unit: fc.constantFrom(...'0123456789'), minLength: 1, maxLength, size: 'max' });
const numberText = fc
  .tuple(
    fc.constantFrom('', '-'),
    digits(20),
    fc.option(digits(24)),
    fc.option(fc.integer({ min: -330, max: 330 }), { freq: 2 }),
  )
  .map(
    ([sign, whole, fraction, power]) =>
      `${sign}${BigInt(whole)}${fraction ? `.${fraction}` : ''}${power === null ? '' : `e${power}`}`,
  );

describe('JSON', () => {
  const schema = {
    s: t.string().nullable(),
    n: t.double().nullable(),
    b: t.boolean().nullable(),
    'a long name, with "é"': t.json().nullable(),
  };
  const json = (arbitrary) => arbitrary.map((value) => JSON.stringify(value));
  const values = [json(text), numberText, json(fc.boolean()), json(fc.jsonValue({ maxDepth: 3 }))];
  const space = fc.constantFrom('', '', '', ' ', '\t ', '\r');
  const member = fc.oneof(
    ...Object.keys(schema).map((name, i) =>
      fc.tuple(fc.constant(name), fc.oneof({ weight: 5, arbitrary: values[i] }, fc.constant('null'))),
    ),
    fc.tuple(
      text.map((name) => `x${name}`),
      values[3],
    ),
  );
  const object = fc
    .array(fc.tuple(member, space, space, space, space), { maxLength: 7 })
    .map(
      (members) =>
        `{${members.map(([[name, value], a, b, c, d]) => `${a}${JSON.stringify(name)}${b}:${c}${value}${d}`).join()}}`,
    );
  const pick = (parsed) => Object.fromEntries(Object.keys(schema).map((name) => [name, parsed[name] ?? null]));

  test('lines equal JSON.parse, for any order and spacing of fields', () => {
    fc.assert(
      fc.property(fc.array(fc.tuple(space, object, space).map((parts) => parts.join(''))), fc.nat(), (lines, at) => {
        expect(decodeInTwo(lines.join('\n'), LINES, schema, at)).toEqual(lines.map((line) => pick(JSON.parse(line))));
      }),
      { numRuns: 400 },
    );
  });

  test('arrays equal JSON.parse, wherever they are cut', () => {
    fc.assert(
      fc.property(fc.array(object), fc.constantFrom(0, 2), fc.nat(), (objects, indent, at) => {
        const array = JSON.stringify(JSON.parse(`[${objects.join()}]`), null, indent);
        expect(decodeInTwo(array, VALUES, schema, at)).toEqual(JSON.parse(array).map(pick));
      }),
      { numRuns: 200 },
    );
  });

  test('a damaged line is rejected exactly when JSON.parse refuses it, and spares its neighbours', () => {
    const loose = { s: t.json().nullable(), n: t.json().nullable() };
    const read = (line) => {
      try {
        const { s = null, n = null } = JSON.parse(line);
        return line.trimStart().startsWith('{') ? { s, n } : 'rejected';
      } catch {
        return 'rejected';
      }
    };
    fc.assert(
      fc.property(
        object,
        fc.nat(),
        fc.nat(2),
        fc.constantFrom('', ...'"\\{}[],:0-.e u\x01'),
        (good, at, length, insert) => {
          const characters = [...good];
          characters.splice(at % characters.length, length, insert);
          // A padded name still finds its column.
          fc.pre(!/"( [sn]|[sn] )"/.test(characters.join('')));
          const lines = [good, characters.join(''), good].filter((line) => line.trim() !== '');
          expect(decode(lines.join('\n'), LINES, loose)).toEqual(lines.map(read));
        },
      ),
      { numRuns: 3000 },
    );
  });

  test('many lines of changing shape, with bad ones among them, keep their own values', () => {
    const lines = Array.from({ length: 20_000 }, (_, i) =>
      i % 4099 === 7 ? `{"s":"lost${i}","n":` : JSON.stringify(i % 3 ? { n: i } : { s: `\n${i % 50}`, b: true }),
    );
    const expected = lines.map((line) => (line.endsWith(':') ? 'rejected' : pick(JSON.parse(line))));
    expect(decode(lines.join('\n'), LINES, schema)).toEqual(expected);
    expect(decode(`[${lines.join(',\n')}]`.replace(/"n":,/g, '"n":},'), VALUES, schema)).toEqual(expected);
  });

  test('a broken object in an array spares the next', () => {
    expect(decode('[{"n":1},\n{"n":2,\n{"n":3}, 4]', VALUES, { n: t.int() })).toEqual([
      { n: 1 },
      'rejected',
      { n: 3 },
      'rejected',
    ]);
  });

  test('a name with a dot wins over a path', () => {
    expect(
      decode('{"a":{"b":1}}\n{"a.b":2,"a":{"b":3}}\n{"a":4}', LINES, { n: t.int().nullable().from('a.b') }),
    ).toEqual([{ n: 1 }, { n: 2 }, { n: null }]);
  });

  test('64-bit integers are exact', () => {
    fc.assert(
      fc.property(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), fc.nat(62), (wide, shift) => {
        const n = wide >> BigInt(shift);
        expect(decode(`{"n":${n}}`, LINES, { n: t.bigint() })).toEqual([{ n }]);
      }),
    );
    expect(decode('{"n":9223372036854775808}\n{"n":1.5}', LINES, { n: t.bigint() })).toEqual(['rejected', 'rejected']);
    expect(decode('{"n":9007199254740993}\n{"n":2.0}', LINES, { n: t.int() })).toEqual(['rejected', { n: 2 }]);
  });

  test('ISO times equal Date.parse', () => {
    const date = fc.date({ min: new Date('0001-01-02'), max: new Date('9999-12-30'), noInvalidDate: true });
    const near = fc.date({ min: new Date('1890-01-01'), max: new Date('2110-01-01'), noInvalidDate: true });
    fc.assert(
      fc.property(fc.array(fc.tuple(fc.oneof(date, near), fc.constantFrom('Z', '+05:30', '-11:00'))), (times) => {
        const texts = times.map(([time, zone]) => time.toISOString().replace('Z', zone));
        expect(decode(texts.map((ts) => JSON.stringify({ ts })).join('\n'), LINES, { ts: t.timestamp() })).toEqual(
          texts.map((ts) => ({ ts: Date.parse(ts) })),
        );
      }),
      { numRuns: 300 },
    );
  });
});

describe('CSV', () => {
  const schema = { a: t.string(), b: t.string(), c: t.string() };
  const cell = fc.tuple(
    fc.string({ unit: fc.constantFrom(...'ab1 ,;"\n\té😀') }),
    fc.boolean(),
    fc.constantFrom('', '', ' '),
  );

  test('rows equal those of csv-parse, wherever the text is cut', () => {
    fc.assert(
      fc.property(
        fc.array(fc.tuple(cell, cell, cell)),
        fc.constantFrom(',', ';', '|'),
        fc.constantFrom('\n', '\r\n'),
        fc.nat(),
        (rows, delimiter, newline, at) => {
          const write = ([value, quoted, pad]) =>
            pad +
            (quoted || /["\n]/.test(value) || value.includes(delimiter) ? `"${value.replaceAll('"', '""')}"` : value) +
            pad;
          const csv = rows
            .map(([first, ...rest]) => [[`x${first[0]}`, first[1], first[2]], ...rest].map(write).join(delimiter))
            .join(newline);
          const dialect = {
            format: 'csv',
            delimiter: delimiter.charCodeAt(0),
            newline: 10,
            names: ['a', 'b', 'c'],
            unnamed: [],
            minFields: 3,
            marks: [null, null, null],
          };
          const expected = parse(csv, { delimiter, trim: true, columns: ['a', 'b', 'c'], record_delimiter: newline });
          expect(decodeInTwo(csv, dialect, schema, at)).toEqual(expected);
        },
      ),
      { numRuns: 600 },
    );
  });
});
