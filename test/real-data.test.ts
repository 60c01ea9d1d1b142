import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { t } from 'millrace';
import { describe, expect, test } from 'vitest';
import { cli } from './support/cli.js';
import { duckdb, literal, parquetIn } from './support/duckdb.js';
import { root, scratch } from './support/folders.js';
import { readFile } from './support/jobs.js';

// Public files under licences of their own, which are therefore not in the repository.
const folder = process.env.MILLRACE_REAL_DATA ?? join(root, '../shared/real-data');
const present = existsSync(folder);
const json = (name) => (present ? JSON.parse(readFileSync(join(folder, name), 'utf8')) : []);
const name = (column) => `"${column.replaceAll('"', '""')}"`;

test.runIf(!present)('real data', ({ skip }) => {
  console.warn('The tests on real data are skipped: set MILLRACE_REAL_DATA to its folder.');
  skip();
});

describe.runIf(present)('real data', () => {
  test.each(json('expected.json'))(
    '$file',
    async ({ file, key, time, value, timeFormat, rows, kept, firstTime, lastTime }) => {
      const at = scratch();
      const flags = Object.entries({ key, time, value, 'time-format': timeFormat ? [timeFormat] : [] }).flatMap(
        ([flag, all]) => all.flatMap((each) => [`--${flag}`, each]),
      );
      const run = async (...more) =>
        (await cli(at(), ['changes', join(folder, file), ...flags, '--json', ...more])).rows();
      const span = (out) =>
        duckdb(
          `SELECT count(*)::INT AS n, min(${name(time[0])}) AS first, max(${name(time[0])}) AS last FROM ${parquetIn(at(out))}`,
        );
      expect(await run('--out', 'changes')).toMatchObject([{ inputRows: rows, outputRows: kept, rejectedRows: 0 }]);
      expect(await span('changes')).toMatchObject([{ n: kept, first: new Date(firstTime) }]);
      await run('--out', 'all', '--heartbeat', '0s');
      expect(await span('all')).toEqual([{ n: rows, first: new Date(firstTime), last: new Date(lastTime) }]);
    },
  );

  test.each([
    ['rtl-433.json', 'model,id,time', 468],
    ['helium-elsys-ems.ndjson.gz', 'devaddr,fcnt', 6144],
  ])('dedup of %s', async (file, key, kept) => {
    expect((await cli(root, ['dedup', join(folder, 'sensors', file), '--key', key])).rows()).toHaveLength(kept);
  });

  test.each(json('parquet/expected.json'))('$file', async ({ file, rows, columns }) => {
    const at = scratch();
    const path = join(folder, 'parquet', file);
    const described = await duckdb(`DESCRIBE FROM ${literal(path)}`);
    expect(
      await cli(at(), ['changes', path, '--value', described[0].column_name, '--heartbeat', '0s', '--out', 'out']),
    ).toMatchObject({ status: 0 });
    const comparable = described.map(({ column_name: column, column_type: type }) => {
      const cast = /STRUCT|MAP|\[/.test(type)
        ? 'JSON'
        : type === 'BLOB'
          ? 'VARCHAR'
          : /DECIMAL|FLOAT/.test(type)
            ? 'DOUBLE'
            : type;
      return `${name(column)}::${cast} AS ${name(column)}`;
    });
    const ours = await duckdb(`SELECT ${comparable} FROM ${parquetIn(at('out'))}`);
    expect([ours.length, Object.keys(ours[0]).length]).toEqual([rows, columns]);
    expect(ours).toEqual(await duckdb(`SELECT ${comparable} FROM ${literal(path)}`));
  });

  test.each(present ? readdirSync(join(folder, 'csv')).filter((file) => file.endsWith('.csv')) : [])(
    '%s',
    async (file) => {
      const expected = json(`csv/${file.replace('.csv', '.json')}`);
      const schema = Object.fromEntries(Object.keys(expected[0]).map((column) => [column, t.string()]));
      expect((await readFile(readFileSync(join(folder, 'csv', file)), schema)).rows).toEqual(expected);
      const shown = await cli(root, ['show', join(folder, 'csv', file), '--format', 'jsonl']);
      const asText = (row) =>
        Object.fromEntries(
          Object.keys(schema).map((column) => [column, String(row[column] ?? row[`${column}_text`] ?? '')]),
        );
      expect(shown.rows().map(asText)).toEqual(expected);
    },
  );
});
