import { describe, expect, test } from 'vitest';
import { cli, launchCli } from '../support/cli.js';
import { duckdb, literal } from '../support/duckdb.js';
import { append, jsonLines, readLines, scratch } from '../support/folders.js';

const MAIN = 'changes in --key usr --time ts --value tmp';
const T = (second) => `2024-01-01T00:00:0${second}Z`;
const once = (content, args) => cli(scratch({ in: content })(), args);

/** Runs, appends, and runs again. */
async function twice(first, second, args, secondArgs = args) {
  const at = scratch({ in: first });
  await cli(at(), `${args} --out out --format jsonl`);
  append(at('in'), second);
  return { ...(await cli(at(), `${secondArgs} --out out --format jsonl`)), written: readLines(at('out')) };
}

describe('what could be misread stops the run', () => {
  test.each([
    ['a decimal comma before the time', `usr,tmp,ts\nada,36,5,${T(1)}\nbo,36,7,${T(2)}\n`, 'AMBIGUOUS_HEADER'],
    ['a comma in a name', `ts,usr,tmp\n${T(1)},Smith, J,1\n${T(2)},Smith, J,2\n`, 'AMBIGUOUS_HEADER'],
    ['a point before three digits, between semicolons', `ts;usr;tmp\n${T(1)};a;1.234\n`, '--decimal'],
  ])('%s', async (_, content, message) => {
    expect(await once(content, MAIN)).toMatchObject({ status: 1, stdout: '', stderr: expect.stringMatching(message) });
  });

  test('a zone that is left out on the next run stops that run', async () => {
    const args = 'changes in --time ts --value tmp';
    const { stderr } = await twice(
      'ts,tmp\n2024-01-01 10:00,1\n',
      '2024-01-01 11:00,2\n',
      `${args} --zone Asia/Tokyo`,
      args,
    );
    expect(stderr).toContain('the zone was Asia/Tokyo, and is now UTC');
  });
});

test('dates that contradict the order that was learnt are rejected, with those that could be either', async () => {
  const later = '02/03/2024,2\n02/13/2024,3\n02/14/2024,4\n';
  const { status, stderr, written } = await twice('ts,tmp\n13/01/2024,1\n', later, 'changes in --time ts --value tmp');
  expect([status, stderr, written.length]).toEqual([0, expect.stringContaining('set aside 3 of its 3 rows'), 1]);
});

test('a decimal mark that shows only late in a file holds for all of it', async () => {
  const { rows } = await once(`usr;tmp\n${'a;1.234\n'.repeat(400)}a;2,5\n`, 'changes in --value tmp');
  expect(rows().map(({ tmp }) => tmp)).toEqual([1234, 2.5]);
});

test('keys that are one number in two spellings are two keys', async () => {
  const args = 'changes in --key id --value tmp';
  expect((await once('id,tmp\n2.1,1\n2.10,1\n', args)).rows().map(({ id }) => id)).toEqual(['2.1', '2.10']);
  expect((await twice('id,tmp\n12000,1\n', '12e3,1\n', args)).written).toMatchObject([
    { id: 12000 },
    { id_text: '12e3' },
  ]);
});

test.each(['n/a', '--', '(offline)', '98°F'])('a first row whose reading is %s is a row', async (reading) => {
  expect((await once(`usr,tmp\nada,${reading}\nbo,1\ncy,2\n`, 'changes in --key usr --value tmp')).rows()).toHaveLength(
    3,
  );
});

test('a sensor that is offline at first still gives numbers', async () => {
  const { written } = await twice(`ts,usr,tmp\n${T(1)},a,unavailable\n`, `${T(2)},a,20.0\n${T(3)},a,20\n`, MAIN);
  expect(written).toMatchObject([{ tmp_text: 'unavailable' }, { tmp: 20 }]);
});

test('a folder may mix formats and letter cases, and a stray file adds no column', async () => {
  const at = scratch({
    'in/README': 'Notes\nAsk Bob.\n',
    'in/a': `ts,usr,tmp\n${T(1)},a,1\n`,
    'in/b': `TS,Usr,TMP\n${T(2)},a,2\n`,
    'in/c': jsonLines([{ TS: T(3), usr: 'a', Tmp: 3 }]),
  });
  expect((await cli(at(), MAIN)).rows()).toEqual(
    [1, 2, 3].map((tmp) => ({ ts: T(tmp).replace('Z', '.000Z'), usr: 'a', tmp })),
  );
});

test('two JSON fields that differ only in case stay two', async () => {
  expect((await once(jsonLines([{ t: 1, T: 5 }, { t: 1, T: 6 }, { t: 2 }]), 'changes in --value t')).rows()).toEqual([
    { t: 1, T: 5 },
    { t: 2, T: null },
  ]);
});

test('decimals that no double holds stay exact', async () => {
  const at = scratch();
  await duckdb(
    `COPY (SELECT unnest(['12345678901234567.89', '12345678901234567.88'])::DECIMAL(20, 2) AS v) TO ${literal(at('in'))} (FORMAT parquet)`,
  );
  expect((await cli(at(), 'changes in --value v')).rows()).toEqual([
    { v: '12345678901234567.89' },
    { v: '12345678901234567.88' },
  ]);
});

test.each([
  ['<html>404 Not Found</html>\n', '', 'no row follows'],
  ['tmp\n1\n', ' --skip-lines 5', 'nothing is left'],
])('a file that gives no row says why: %s', async (content, flags, message) => {
  expect((await once(content, `changes in --value tmp${flags}`)).stderr).toContain(message);
});

test('a stop keeps the whole lines of a pipe, also after a stray quote', async () => {
  const { child, printed, ended } = launchCli(scratch()(), 'changes - --value v');
  child.stdin.write('k,v\na,1\n"a,2\na,3\na,4\na,5');
  await expect.poll(() => printed.stdout, { timeout: 20_000 }).not.toBe('');
  child.kill('SIGTERM');
  const { rows, stderr } = await ended;
  expect([rows().map(({ v }) => v), stderr]).toEqual([[1, 3, 4], expect.stringContaining('quotes of field 1')]);
});
