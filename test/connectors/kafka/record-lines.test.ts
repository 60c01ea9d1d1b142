import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteWriter } from '../../../src/base/bytes.js';
import { RecordCursor, writeField } from '../../../src/connectors/kafka/client/wire/record.js';
import { metadataFieldsOf, RecordLines } from '../../../src/connectors/kafka/source/record-lines.js';
import { parseLines } from '../../support/folders.js';

/** Records, as pairs of a key and a value, read with this key column. */
function linesOf(records, key = 'id', parses = true) {
  const lines = new RecordLines(
    0,
    metadataFieldsOf({ topic: 'in', fields: [], times: [], key, carriesRecords: false }),
    undefined,
  );
  for (const [offset, fields] of records.entries()) {
    const body = new ByteWriter();
    for (const field of fields) writeField(body, field);
    body.byte(0);
    const record = Object.assign(new RecordCursor(), { offset });
    record.open(body.data);
    record.readBody(0, body.length);
    lines.add(record);
  }
  const { buffer, length } = lines.finish();
  const text = buffer.toString('utf8', 0, length);
  return { lines, text, rows: parses && parseLines(text) };
}

test('binary keys stay apart, and leave the values beside them UTF-8', () => {
  const keys = [Buffer.from([0x80, 0xc3]), Buffer.from([0x80, 0xc4]), Buffer.from('é')];
  expect(linesOf(keys.map((key) => [key, '{"room":"Küche"}'])).rows).toEqual(
    ['€Ã', '€Ä', 'é'].map((id) => ({ room: 'Küche', id })),
  );
});

test('a key that is text wins over the value, and one that is not fills only a field that the value lacks', () => {
  const binary = Buffer.from([0, 7]);
  const { rows } = linesOf([
    ['usr1', '{"id":"a","ts":1700000000000}'],
    [binary, '{"id":"a"}'],
    [binary, '{ }'],
    [null, '{"id":"a"}'],
  ]);
  expect(rows.map(({ id }) => id)).toEqual(['usr1', 'a', '\x00\x07', 'a']);
  expect(linesOf([[binary, '{"dev":{"id":"a"}}']], 'dev.id').rows).toEqual([{ dev: { id: 'a' } }]);
});

test('a binary key fills a nested field that the value lacks, though the value has its last name elsewhere', () => {
  const values = ['{"id":1}', '{"dev":{"sort":"id"}}', '{"dev":null,"site":{"id":1}}'];
  const records = values.map((value) => [Buffer.from([0, 7]), value]);
  expect(linesOf(records, 'dev.id').rows.map((row) => row['dev.id'])).toEqual(values.map(() => '\x00\x07'));
});

test.each(['{"dev":{"ID":"a"}}', '{"dev":"{\\"id\\":\\"a\\"}"}', '{"dev":{"id":"a"},"x":NaN}'])(
  'a binary key leaves the nested field of %s alone',
  (value) => {
    expect(linesOf([[Buffer.from([0, 7]), value]], 'dev.id', false).text).toBe(`${value}\n`);
  },
);

test("a number as Java's serializers write it never replaces that number, though its bytes may be letters", () => {
  const byte = fc.oneof(fc.integer({ min: 0x20, max: 0x7e }), fc.constantFrom(9, 10, 13, 0xc3, 0xa9), fc.nat(255));
  const bytes = fc.constantFrom(4, 8).chain((length) => fc.array(byte, { minLength: length, maxLength: length }));
  fc.assert(
    fc.property(
      bytes.map((each) => Buffer.from(each)),
      (key) => {
        const id = String(key.length === 4 ? key.readInt32BE() : key.readBigInt64BE());
        expect(linesOf([[key, JSON.stringify({ id })]]).rows).toEqual([{ id }]);
      },
    ),
    { numRuns: 1000 },
  );
});

test('a rejected record shows its value as it came, wherever its key was put', () => {
  const values = ['{"a":1}', '{"a":\n2}', '{"a":3}'];
  const { lines } = linesOf([Buffer.from([0]), Buffer.from([1]), 'text'].map((key, i) => [key, values[i]]));
  const { rejects } = lines.withOffsets({ count: 3, rejects: [0, 1, 2].map((record) => ({ record })) }, 0, 3);
  expect(rejects.map(({ raw }) => raw)).toEqual(values);
});
