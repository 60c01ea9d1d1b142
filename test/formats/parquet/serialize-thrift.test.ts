import { createRequire } from 'node:module';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { serializeThrift } from '../../../src/formats/parquet/serialize-thrift.js';

const require = createRequire(import.meta.url);
const { ColumnMetaData, KeyValue, Statistics } = require('parquetjs-lite/gen-nodejs/parquet_types.js');
const library = require('parquetjs-lite/lib/util.js');

const count = fc.oneof(fc.integer(), fc.maxSafeNat(), fc.constantFrom(63, 64, 2 ** 31, 2 ** 32));
const text = fc.string({ unit: 'grapheme', size: 'medium' });
const bytes = fc.uint8Array({ size: 'medium' }).map((array) => Buffer.from(array));

const metadata = fc.record({
  type: fc.integer(),
  encodings: fc.array(fc.integer(), { maxLength: 20, size: 'max' }),
  path_in_schema: fc.array(text),
  codec: fc.integer(),
  num_values: count,
  total_uncompressed_size: count,
  total_compressed_size: count,
  data_page_offset: count,
  key_value_metadata: fc.array(fc.record({ key: text, value: text }).map((pair) => new KeyValue(pair))),
  statistics: fc.record({ null_count: count, min_value: bytes }).map((fields) => new Statistics(fields)),
});

test('metadata has the bytes that parquetjs-lite gives it, also with offsets past 4 GB', () => {
  fc.assert(
    fc.property(metadata, (fields) => {
      const struct = new ColumnMetaData(fields);
      expect(serializeThrift(struct).toString('hex')).toBe(library.serializeThrift(struct).toString('hex'));
    }),
  );
});
