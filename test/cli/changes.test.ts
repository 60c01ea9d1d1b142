import { describe, expect, test } from 'vitest';
import { cli, launchCli } from '../support/cli.js';
import { duckdb, parquetIn } from '../support/duckdb.js';
import { allFiles, append, jsonLines, readLines, save, scratch, visible } from '../support/folders.js';

const MAIN = 'changes in --key usr --time ts --value tmp';
const readings = (...values) => values.map((tmp, i) => `2024-01-01T00:00:${String(i).padStart(2, '0')}Z,a,${tmp}\n`);
const csv = (...values) => `ts,usr,tmp\n${readings(...values).join('')}`;
const changesOf = async (content, flags) => (await cli(scratch({ in: content })(), `changes in ${flags}`)).rows();

test('a second run adds nothing, and a run after an append adds only the new changes', async () => {
  const at = scratch({ in: csv(1, 1, 2) });
  const run = async () => (await cli(at(), `${MAIN} --out out --json`)).rows();
  expect(await run()).toEqual([{ inputRows: 3, outputRows: 2, rejectedRows: 0, lateRows: 0, heldRows: 0, batches: 1 }]);
  const files = allFiles(at());
  expect(await run()).toMatchObject([{ inputRows: 0, batches: 0 }]);
  expect(allFiles(at())).toEqual(files);
  append(at('in'), readings(1, 1, 2, 2, 3).slice(3).join(''));
  expect(await run()).toMatchObject([{ inputRows: 2, outputRows: 1 }]);
  expect(await duckdb(`SELECT tmp FROM ${parquetIn(at('out'))}`)).toEqual([{ tmp: 1 }, { tmp: 2 }, { tmp: 3 }]);
});

test('without --out, rows go to standard output, rejected rows to standard error, and nothing is stored', async () => {
  const at = scratch();
  const { stdout, stderr, status } = await cli(
    at(),
    'changes - --key usr --time ts --value tmp --format csv',
    `${csv(1, 1, 2)}never,a,3\n`,
  );
  expect([status, stdout]).toEqual([0, 'ts,usr,tmp\n2024-01-01T00:00:00.000Z,a,1\n2024-01-01T00:00:02.000Z,a,2\n']);
  expect(JSON.parse(stderr.split('\n')[0])).toMatchObject({ raw: 'never,a,3', position: { line: 5 } });
  expect(allFiles(at())).toEqual([]);
});

test('a slow pipe gives rows before it ends', async () => {
  const { child, printed, ended } = launchCli(scratch()(), 'changes - --value tmp');
  child.stdin.write('{"tmp":1}\n{"tmp"');
  await expect.poll(() => printed.stdout, { timeout: 20_000 }).toBe('{"tmp":1}\n');
  child.stdin.end(':1}\n{"tmp":2}');
  expect((await ended).rows()).toEqual([{ tmp: 1 }, { tmp: 2 }]);
});

describe('inference loses nothing', () => {
  test('a word among numbers is a value of its own, in any batch', async () => {
    const at = scratch({ in: csv(1, '1.0') });
    await cli(at(), `${MAIN} --out out`);
    append(at('in'), readings(0, 0, 'unavailable', 'unavailable', 'unknown', '', 1).slice(2).join(''));
    await cli(at(), `${MAIN} --out out`);
    const rows = await duckdb(`SELECT tmp, tmp_text FROM ${parquetIn(at('out'))}`);
    expect(rows.map(Object.values)).toEqual([
      [1, null],
      [null, 'unavailable'],
      [null, 'unknown'],
      [null, null],
      [1, null],
    ]);
  });

  test('codes and long numbers stay exact, and keys are integers', async () => {
    const at = scratch({
      in: 'id,zip,long,huge,n,rgb,none\n1,007,9007199254740993,99999999999999999999,1,"118,118,118",\n2,120,1,1,2,"100,200,255",\n',
    });
    await cli(at(), 'changes in --key id --value n --out out');
    expect((await duckdb(`FROM ${parquetIn(at('out'))}`))[0]).toEqual({
      id: 1n,
      zip: '007',
      long: 9007199254740993n,
      huge: '99999999999999999999',
      n: 1,
      rgb: '118,118,118',
      none: null,
    });
  });

  test('a field that appears later is added', async () => {
    const at = scratch({ in: jsonLines([{ v: 1 }]) });
    await cli(at(), 'changes in --value v --out out --format jsonl');
    append(at('in'), jsonLines([{ v: 2, extra: { a: 1 } }, { v: 3 }]));
    await cli(at(), 'changes in --value v --out out --format jsonl');
    expect(readLines(at('out'))).toEqual([{ v: 1 }, { v: 2, extra: { a: 1 } }, { v: 3, extra: null }]);
  });

  test.each([1710338709, 1710338709000, 1710338709000000, 1710338709000000000n, 20240313140509, 45364.58690972222])(
    'the time %s is known by its size',
    async (ts) => {
      expect(await changesOf(`ts,v\n${ts},1\n`, '--time ts --value v')).toEqual([
        { ts: '2024-03-13T14:05:09.000Z', v: 1 },
      ]);
    },
  );

  test('grouped digits are numbers', async () => {
    expect(await changesOf('v;steps;more\n1,5;1.200;1 300\n', '--value v')).toEqual([
      { v: 1.5, steps: 1200, more: 1300 },
    ]);
  });

  test('--schema overrides a column', async () => {
    expect(await changesOf('id,v\n1,1.0\n1,1\n', '--value v --schema v:string')).toEqual([
      { id: 1, v: '1.0' },
      { id: 1, v: '1' },
    ]);
  });
});

test('columns are found in any letter case, in nested fields, and with commas in their names', async () => {
  expect(await changesOf(jsonLines([{ A: { b: 1 } }, { A: { b: 1, c: 2 } }]), '--value a.B')).toEqual([
    { A: { b: 1 }, 'A.b': 1 },
  ]);
  const at = scratch({ in: '"Temp, C",Temp,rh\n1,1,1\n1,2,1\n1,2,2\n' });
  expect((await cli(at(), ['changes', 'in', '--value', 'temp, c,RH'])).rows().map(({ rh }) => rh)).toEqual([1, 2]);
});

test('two time columns are joined, in a zone', async () => {
  expect(
    await changesOf('Date;Time;v\n01.07.2024;12:00;1\n', '--time Date,Time --zone Europe/Paris --value v'),
  ).toEqual([{ Date: '2024-07-01T10:00:00.000Z', Time: '12:00', v: 1 }]);
});

test('--tolerance, --heartbeat and --null-values decide what counts as a change', async () => {
  const rows = await changesOf(
    csv(1, 1.2, 1.6, 1.6, 1.6, 1.6, -200),
    '--time ts --value tmp --tolerance 0.5 --heartbeat 3s --null-values -200',
  );
  expect(rows.map(({ tmp }) => tmp)).toEqual([1, 1.6, 1.6, null]);
});

test.each([
  [
    'changes in --value tmpp --out out',
    2,
    'no column "tmpp". Did you mean "tmp"?\nThe columns are "ts", "usr", "tmp".',
  ],
  ['changes in --valeu tmp', 2, 'Did you mean "--value"'],
  ['changes in', 2, '--value'],
  ['changes in --value tmp --heartbeat soon', 2, 'no duration'],
  ['changes in --value tmp --format parquet', 2, '--out'],
  ['changes in --value tmp --schema tmp:float', 2, 'The types are'],
  ['chnages', 2, 'Did you mean "changes"'],
  ['changes gone --value tmp --out out', 1, 'no file or folder at gone'],
  ['changes in --time usr --value tmp --out out', 1, 'in:2: "a" in column "usr" is not a time'],
  ['changes in --value tmp --out in/out', 1, 'A file stands where a folder is needed'],
])('a mistake gets a message, no stack trace and no leftovers: %s', async (args, status, message) => {
  const at = scratch({ in: csv(1) });
  const result = await cli(at(), args);
  expect(result).toMatchObject({ status, stdout: '', stderr: expect.stringContaining(message) });
  expect(result.stderr).not.toMatch(/^\s+at /m);
  expect(allFiles(at())).toEqual(['in']);
});

test('other columns than the checkpoint has are refused, even with no new input', async () => {
  const at = scratch({ in: csv(1) });
  await cli(at(), `${MAIN} --out out`);
  expect(await cli(at(), 'changes in --time ts --value tmp --out out')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/key columns were "usr".*CHECKPOINT_MISMATCH/s),
  });
});

test.each(['SIGINT', 'SIGTERM'])('%s stops --follow cleanly', async (signal) => {
  const at = scratch({ 'in/1.csv': csv(1) });
  const { child, ended } = launchCli(at(), `${MAIN} --out out --follow --trigger 50ms --json`);
  await expect.poll(() => visible(at('out')), { timeout: 20_000 }).toHaveLength(1);
  save(at('in/2.csv'), csv(2));
  await expect.poll(() => visible(at('out')), { timeout: 20_000 }).toHaveLength(2);
  child.kill(signal);
  const { status, rows } = await ended;
  expect([status, rows()]).toMatchObject([0, [{ outputRows: 2, batches: 2 }]]);
});

test('after kills at any moment, the output has every change once', async () => {
  const at = scratch({
    in: jsonLines(Array.from({ length: 3000 }, (_, ts) => ({ ts, usr: `u${ts % 10}`, tmp: Math.floor(ts / 30) }))),
  });
  const args = `${MAIN} --out out --batch-rows 20`;
  for (const files of [5, 20, 40]) {
    const { child, ended } = launchCli(at(), args);
    await expect.poll(() => visible(at('out')).length, { interval: 3, timeout: 60_000 }).toBeGreaterThan(files);
    child.kill('SIGKILL');
    await ended;
  }
  expect((await cli(at(), args)).status).toBe(0);
  expect(
    await duckdb(`SELECT count(*) AS rows, count(DISTINCT (usr, tmp)) AS changes FROM ${parquetIn(at('out'))}`),
  ).toEqual([{ rows: 1000n, changes: 1000n }]);
});

test('--ignore-nulls takes a null as no reading, but not a word, and a hint names it', async () => {
  const loads = [0.5, undefined, 0.5, undefined, 0.5, undefined];
  const lines = (all) => all.map((load, i) => `${JSON.stringify({ at: `2024-05-01T10:00:0${i}Z`, load })}\n`).join('');
  const at = scratch({ in: lines(loads) });
  const command = 'changes in --time at --value load';
  const plain = await cli(at(), command);
  expect([plain.rows().length, plain.stderr]).toEqual([6, expect.stringContaining('--ignore-nulls')]);
  const ignoring = await cli(at(), `${command} --ignore-nulls --out out`);
  expect(ignoring.stderr).toMatch(/^6 rows in, 1 out/);
  append(at('in'), '{"at":"2024-05-01T10:01:00Z","load":"offline"}\n');
  expect((await cli(at(), `${command} --ignore-nulls --out out`)).stderr).toContain('1 row in, 1 out');
  const fates = (await cli(at(), 'why out_checkpoint --json')).rows();
  expect(fates.map(({ fate }) => fate).join(' ')).toBe('kept filtered repeat filtered repeat filtered kept');
  expect(fates[1].detail).toContain('all null');
});
