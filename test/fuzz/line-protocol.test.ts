import fc from 'fast-check';
import { t } from 'millrace';
import { expect, test } from 'vitest';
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

const dialect = { format: 'influx', newline: 0x0a };
const TOKENS = [...'",= \\\n\r\0#iu-.', '\ufeff', 'true'];
const schema = declared({
  measurement: t.string(),
  'a tag': t.string().nullable(),
  text: t.string().nullable(),
  float: t.double(),
  whole: t.bigint().nullable(),
  flag: t.boolean().nullable(),
  time: t.bigint().nullable(),
});

const text = fc.string({ unit: fc.constantFrom(...'",= \\#a1é😀') });
const points = fc.array(
  fc.record({
    measurement: text.map((rest) => `m${rest}`),
    'a tag': fc.option(text.filter(Boolean)),
    text: fc.option(text),
    float: fc.double({ noNaN: true, noDefaultInfinity: true }).map((value) => value + 0),
    whole: fc.option(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)),
    flag: fc.option(fc.boolean()),
    time: fc.option(fc.bigInt(-(2n ** 62n), 2n ** 62n)),
  }),
  { maxLength: 8 },
);

function lineOf({ measurement, 'a tag': tag, text: string, float, whole, flag, time }) {
  const series = [measurement.replace(/[, \\]/g, '\\$&'), tag !== null && `a\\ tag=${tag.replace(/[,= \\]/g, '\\$&')}`];
  const fields = [
    string !== null && `text="${string.replace(/["\\]/g, '\\$&')}"`,
    `float=${float}`,
    whole !== null && `whole=${whole}i`,
    flag !== null && `flag=${flag ? 'T' : 'false'}`,
  ];
  return `${series.filter(Boolean).join()} ${fields.filter(Boolean).join()}${time === null ? '' : ` ${time}`}\n`;
}

const written = points.map((all) => all.map(lineOf).join(''));

test('points are read back as they were written', async () => {
  await fc.assert(
    fc.asyncProperty(points, cuttings, async (all, cutting) => {
      const { rows, rejects } = await read(all.map(lineOf).join(''), schema, { dialect, ...cutting });
      expect({ rows, rejects }).toEqual({ rows: all, rejects: [] });
    }),
    runs(200, 20_000),
  );
});

test('where damaged points are cut changes nothing', async () => {
  await fc.assert(
    fc.asyncProperty(mutated(written, TOKENS).map(inOneEncoding), cuttings, async (bytes, cutting) => {
      expect(await read(bytes, schema, { dialect, ...cutting })).toEqual(await read(bytes, schema, { dialect }));
    }),
    runs(200, 20_000),
  );
});

test('each line is a row, a reject or a comment, or the run ends in a named error', async () => {
  await fc.assert(
    fc.asyncProperty(mutated(written, TOKENS).map(inOneEncoding), cuttings, async (bytes, cutting) => {
      const result = await unlessRefused(read(bytes, inferred, { dialect, ...cutting }));
      if (!result) return;
      const isPoint = (line) => !/^(?:\xef\xbb\xbf)?[\0- ]*(?:#|$)/.test(line);
      expect(inOrder(result.lines, result.rejects)).toEqual(
        linesOf(bytes.toString('latin1')).flatMap((line, i) => (isPoint(line) ? [i + 1] : [])),
      );
    }),
    runs(200, 20_000),
  );
});
