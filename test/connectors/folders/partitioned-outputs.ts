// A Parquet output for each kind of partition column, for the tests of its readers.
import { day, fromObservable, readStream, t, toParquet } from 'millrace';
import { from } from 'rxjs';
import { finish } from '../../support/jobs.js';

export const TIME = '2024-01-31T01:02:03.456Z';

/** By name: the type of the column `p`, and its values. */
export const CASES = {
  text: [t.string(), ['ada', 'a/b=c%20 d', 'Zürich 東京', 'null', '+1']],
  nulls: [t.string(), ['z', null]],
  empty: [t.string(), ['', 'a']],
  digits: [t.string(), ['007', '7', '42', null]],
  fractions: [t.string(), ['1.50', '1e3']],
  hex: [t.string(), ['0x1F']],
  int: [t.int(), [1, -2, null]],
  bigint: [t.bigint(), [1n, 9007199254740993n]],
  boolean: [t.boolean(), [true, false, null]],
  double: [t.double(), [1.5, -2, 1e21, null]],
  nan: [t.double(), [1.5, Number.NaN, Number.POSITIVE_INFINITY]],
  timestamp: [t.timestamp(), [TIME, null]],
  date: [t.date(), ['2024-01-31', null]],
  decimal: [t.decimal(10, 2), ['1.50', '-3.00', null]],
  longDecimal: [t.decimal(22, 2), ['1.50', '12345678901234567890.01', null]],
  json: [t.json(), [{ a: 1 }, [1]]],
  day: [t.timestamp(), [TIME, null], day('p')],
};

export function write(folder, rows, schema, partitionBy, options = {}) {
  const sink = toParquet(folder, { partitionBy });
  return finish(
    readStream(fromObservable(from(rows)), schema).writeStream(sink, { trigger: 'availableNow', ...options }),
  );
}

/** A folder for each case, whose rows `n` numbers. In `alone`, the partition column is the only one. */
export async function writeCases(at, names = FOLDERS) {
  for (const [name, [type, values, partitionBy = 'p']] of Object.entries(CASES)) {
    if (!names.includes(name)) continue;
    const rows = values.map((p, n) => ({ p, n }));
    await write(at(name), rows, { p: type.nullable(), n: t.int() }, partitionBy);
  }
  await write(at('alone'), [{ p: 1 }, { p: 1 }, { p: 2 }], { p: t.int() }, 'p');
}

export const FOLDERS = [...Object.keys(CASES), 'alone'];

/** The cases that readers get as text. */
export const TEXTS = {
  ...Object.fromEntries(
    ['text', 'nulls', 'empty', 'digits', 'fractions', 'hex', 'longDecimal'].map((name) => [name, CASES[name][1]]),
  ),
  json: ['{"a":1}', '[1]'],
};
