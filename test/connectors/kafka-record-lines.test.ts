import { expect, test } from 'vitest';
import { viewOf } from '../../src/base/bytes.js';
import { extrasOf, RecordLines } from '../../src/connectors/kafka/record-lines.js';
import { parseLines } from '../support/folders.js';

test('binary keys stay apart, and leave the values beside them UTF-8', () => {
  const lines = new RecordLines(0, extrasOf({ fields: [], times: [], key: 'id', carries: false }), undefined);
  for (const [offset, key] of [Buffer.from([0x80, 0xc3]), Buffer.from([0x80, 0xc4]), Buffer.from('é')].entries()) {
    const data = Buffer.concat([key, Buffer.from('{"room":"Küche"}')]);
    const value = { valueStart: key.length, valueLength: data.length - key.length, headersStart: data.length };
    lines.add({
      offset,
      data,
      view: viewOf(data),
      bodyStart: 0,
      end: data.length,
      keyStart: 0,
      keyLength: key.length,
      ...value,
    });
  }
  const { buffer, length } = lines.finish();
  expect(parseLines(buffer.toString('utf8', 0, length))).toEqual(
    ['€Ã', '€Ä', 'é'].map((id) => ({ room: 'Küche', id })),
  );
});
