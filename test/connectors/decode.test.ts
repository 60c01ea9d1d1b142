import protobuf from 'protobufjs';
import { expect, test } from 'vitest';
import { ByteWriter } from '../../src/base/bytes.js';
import { writeDecoded } from '../../src/connectors/reading/payloads.js';

function decoded(decode, bytes = Buffer.alloc(0)) {
  const out = new ByteWriter();
  const fault = writeDecoded(out, decode, bytes);
  return fault ? { fault, written: out.length } : out.written().toString();
}

test('values that JSON lacks keep their meaning', () => {
  const row = new Map([
    ['big', -(2n ** 63n)],
    ['at', new Date(1e12)],
    ['bytes', [Buffer.of(1, 2, 255), Uint8Array.of(0, 1, 2, 255).subarray(1), Uint8Array.of(1, 2, 255).buffer]],
    [7, new Set([Float32Array.of(0.5)])],
    ['nan', Number.NaN],
  ]);
  expect(decoded(() => row)).toBe(
    '{"7":[[0.5]],"big":-9223372036854775808,"at":"2001-09-09T01:46:40.000Z","bytes":["AQL/","AQL/","AQL/"],"nan":NaN}',
  );
});

test('a message of protobufjs has its exact numbers, and the zeros that were not sent', () => {
  const Message = protobuf
    .parse(`syntax = "proto3";
      message Inner { int32 n = 1; }
      message Message {
        sint64 signed = 1; uint64 unsigned = 2; double zero = 3; int64 none = 4; optional double absent = 5;
        Inner inner = 6; Inner outer = 7; bytes blob = 8; oneof choice { int32 a = 9; int32 b = 10; }
      }`)
    .root.lookupType('Message');
  const sent = { signed: '-9007199254740993', unsigned: '18446744073709551615', inner: {}, blob: 'AQL/', b: 0 };
  const text = decoded((bytes) => Message.decode(bytes), Message.encode(Message.fromObject(sent)).finish());
  expect(text).toContain('"signed":-9007199254740993,"unsigned":18446744073709551615');
  expect(JSON.parse(text)).toEqual({
    signed: expect.any(Number),
    unsigned: expect.any(Number),
    ...{ zero: 0, none: 0, absent: null, inner: { n: 0 }, outer: null, blob: 'AQL/', a: null, b: 0 },
  });
});

test.each([
  ['throws', () => JSON.parse('{'), 'decode failed: '],
  ['returns nothing', () => undefined, 'returned undefined, and must return an object'],
  ['returns null', () => null, 'returned null'],
  ['returns text', () => '{"a":1}', 'must return an object'],
  ['returns its bytes', (bytes) => bytes, 'must return an object'],
  ['returns a list', () => [{}], 'returned a list'],
  ['is async', () => Promise.reject(new Error('Nobody waits for this.')), 'returned a promise'],
  ['returns a circle', () => ((row) => Object.assign(row, { row }))({}), 'circular'],
  ['returns too much', () => ({ text: 'é'.repeat(2 ** 23) }), 'longer than 16 MB'],
])('a function that %s gives a reason, and no row', (_, decode, reason) => {
  expect(decoded(decode)).toEqual({ fault: expect.stringContaining(reason), written: 0 });
});
