import { rmSync } from 'node:fs';
import { DuckDBInstance } from '@duckdb/node-api';
import { day, fromFiles, readStream, t, toJsonLines } from 'millrace';
import { expect, test } from 'vitest';
import { cli } from '../../support/cli.js';
import { jsonLines, readLines, save, scratch } from '../../support/folders.js';
import { finish } from '../../support/jobs.js';

const rowsOf = async (at, command) => (await cli(at(), command)).rows();

test('the folders of a partitioned Parquet dataset are its columns', async () => {
  const at = scratch();
  const connection = await (await DuckDBInstance.create()).connect();
  await connection.run(
    `copy (from (values ('a b/c', 1, 36.6), ('d', 1, 36.6), (null, 2, 36.6)) v(usr, room, tmp))
     to '${at('in')}' (format parquet, partition_by (room, usr))`,
  );
  const rows = await rowsOf(at, 'dedup in');
  expect(rows.slice(0, 2)).toEqual([
    { tmp: 36.6, room: 1, usr: 'a b/c' },
    { tmp: 36.6, room: 1, usr: 'd' },
  ]);
  expect(rows[2]).toEqual({ tmp: 36.6, room: 2, usr: null });
  expect(await rowsOf(at, 'dedup in/room=1 --key usr')).toEqual([
    { tmp: 36.6, usr: 'a b/c' },
    { tmp: 36.6, usr: 'd' },
  ]);
});

test('a field of the file comes before that of its folder, and a folder can give the time', async () => {
  const at = scratch({
    'in/day=2024-01-02/usr=a/1.csv': 'tmp\n2\n',
    'in/day=2024-01-01/usr=a/1.jsonl': '{"tmp":1}\n{"tmp":1,"usr":"b"}\n',
  });
  const rows = await rowsOf(at, 'changes in/*/*/1.* --key usr --time day --value tmp');
  expect(rows.map(({ day, usr, tmp }) => `${day.slice(0, 10)} ${usr} ${tmp}`).sort()).toEqual([
    '2024-01-01 a 1',
    '2024-01-01 b 1',
    '2024-01-02 a 2',
  ]);
});

test('the same bytes in another partition are other rows', async () => {
  const at = scratch({ 'in/usr=a/1': 'tmp\n1\n' });
  await cli(at(), 'dedup in --out out --format jsonl');
  rmSync(at('in/usr=a/1'));
  save(at('in/usr=b/1'), 'tmp\n1\n');
  expect((await cli(at(), 'dedup in --out out --format jsonl')).stderr).not.toContain('starts with');
  expect(readLines(at('out')).map(({ usr }) => usr)).toEqual(['a', 'b']);
});

test('the folders of our own output add no column', async () => {
  const at = scratch({ in: '{"ts":"2024-01-01T00:00:00.000Z","usr":"a"}\n' });
  await finish(
    readStream(fromFiles(at('in')), { ts: t.timestamp(), usr: t.string() }).writeStream(
      toJsonLines(at('out'), { partitionBy: ['usr', day('ts')] }),
      { trigger: 'drain' },
    ),
  );
  for (const input of ['out', 'out/usr=a'])
    expect(await rowsOf(at, `dedup ${input}`)).toEqual([{ ts: '2024-01-01T00:00:00.000Z', usr: 'a' }]);
});

test.each(['ID', 'id,ID'])('our own output by %s gives back columns whose names differ only in case', async (by) => {
  const rows = [1, 2].map((ID) => ({ id: 7, ID, n: 0 }));
  const at = scratch({ in: jsonLines(rows) });
  await cli(at(), `dedup in --out out --partition-by ${by}`);
  expect(await rowsOf(at, 'dedup out')).toEqual(rows);
});

test('our own output gives back a partition column of JSON as JSON', async () => {
  const rows = [{ a: 1 }, [2], 'text', 3].map((tags, n) => ({ tags, n }));
  const at = scratch({ in: jsonLines(rows) });
  await cli(at(), 'dedup in --out out --partition-by tags');
  for (const flags of ['', ' --schema tags:json'])
    expect(new Set(await rowsOf(at, `dedup out${flags}`))).toEqual(new Set(rows));
});
