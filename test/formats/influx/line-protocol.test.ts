import { gzipSync } from 'node:zlib';
import { t } from 'millrace';
import { describe, expect, test } from 'vitest';
import { cli, launchCli } from '../../support/cli.js';
import { scratch } from '../../support/folders.js';
import { readFile } from '../../support/jobs.js';

const START = Date.UTC(2024, 4, 1, 10);
const air = [20.5, 20.5, 21]
  .map((temp, i) => `air,room=hall,floor=up temp=${temp},hum=${40 + i}i ${START + i * 60_000}000000\n`)
  .join('');
const schema = { measurement: t.string(), time: t.timestamp(), room: t.string(), temp: t.double(), hum: t.int() };
const rows = [20.5, 20.5, 21].map((temp, i) => ({
  measurement: 'air',
  time: START + i * 60_000,
  room: 'hall',
  temp,
  hum: 40 + i,
}));
const CHANGES = '--key room --time time --value temp';

describe('line protocol is detected', () => {
  test.each([
    ['as it is', air],
    ['with CRLF and a byte-order mark', `\ufeff${air.replaceAll('\n', '\r\n')}`],
    ['with CR alone', air.replaceAll('\n', '\r')],
    ['with no last line break', air.trimEnd()],
    ['with blank lines, indents and runs of spaces', air.replaceAll(' ', '  ').replaceAll('\n', ' \n\n\t')],
    ['among comments', `${'# a note, and "another\n'.repeat(200)}${air.replaceAll('\n', '\n# a=1 b=2\n')}`],
    ['in an export', `# DDL\nCREATE DATABASE home WITH NAME autogen\n# DML\n# CONTEXT-DATABASE:home\n${air}`],
    ['in gzip', gzipSync(air)],
  ])('%s', async (_, content) => {
    expect(await readFile(content, schema)).toMatchObject({ rows, rejected: [], warnings: [] });
  });

  test('a table whose cells hold pairs is not taken for line protocol', async () => {
    const content = 'id,note\nk=1,a=b c=1\nk=2,a=b c=2\n';
    expect((await readFile(content, { id: t.string() })).rows).toEqual([{ id: 'k=1' }, { id: 'k=2' }]);
  });

  test('the first line of a slow pipe is enough', async () => {
    const { child, printed } = launchCli(scratch()(), `changes - ${CHANGES}`);
    child.stdin.write(air.slice(0, air.indexOf('\n') + 1));
    await expect.poll(() => printed.stdout, { timeout: 20_000 }).toContain('"temp":20.5');
  });
});

test.each([
  ['seconds', 9],
  ['milliseconds', 6],
  ['microseconds', 3],
  ['nanoseconds', 0],
])('the command line reads timestamps in %s', async (_, digits) => {
  const input = air.replaceAll(`${'0'.repeat(digits)}\n`, '\n');
  const result = await cli(scratch()(), `changes - ${CHANGES} --input-format influx`, input);
  expect(result.rows()).toEqual([
    { measurement: 'air', time: '2024-05-01T10:00:00.000Z', room: 'hall', floor: 'up', temp: 20.5, hum: 40 },
    { measurement: 'air', time: '2024-05-01T10:02:00.000Z', room: 'hall', floor: 'up', temp: 21, hum: 42 },
  ]);
});

test('each kind of value keeps its type, and a tag is text', async () => {
  const line = 'm,id=7 a=-1.5e+3,b=9223372036854775807i,c=7u,d=t,e=FALSE,f="12",g="",h=.5,i=007i\n';
  const { stdout } = await cli(scratch()(), 'dedup -', line);
  expect(stdout).toBe(
    '{"measurement":"m","id":"7","a":-1500,"b":9223372036854775807,"c":7,"d":true,"e":false,"f":"12","g":"","h":0.5,"i":7}\n',
  );
});

test('escapes are undone as the protocol says, and other backslashes and quotes stay', async () => {
  const line = String.raw`my\ air\,x,a\ b\=c=d\,e\ f\=g,q="🍭",p=C:\dir h\ i="j \"k\", l=\\ \n"`;
  expect((await cli(scratch()(), 'dedup -', line)).rows()).toEqual([
    { measurement: 'my air,x', 'a b=c': 'd,e f=g', q: '"🍭"', p: 'C:\\dir', 'h i': 'j "k", l=\\ \\n' },
  ]);
});

test('a tag or field whose name is taken loses no value', async () => {
  expect((await cli(scratch()(), 'dedup -', 'm,time=noon,a=x a=1,measurement=2 3\n')).rows()).toEqual([
    { measurement: 'm', time: 3, time_tag: 'noon', a: 'x', a_field: 1, measurement_field: 2 },
  ]);
});

test('what a point lacks is null, and one with no timestamp has no event time', async () => {
  const content = `${air}wind,site=north speed=3\n`;
  const loose = await readFile(content, { time: t.timestamp().nullable(), room: t.string().nullable() });
  expect(loose.rows.at(-1)).toEqual({ time: null, room: null });
  const strict = await readFile(content, { time: t.timestamp() });
  expect(strict.rejected).toMatchObject([{ reason: 'column "time" is missing', position: { line: 4 } }]);
});

test.each([
  ['air,room=hall', 'it has no fields'],
  [',room=hall temp=1', 'it has no measurement'],
  ['air,room= temp=1', 'tag "room" has no value'],
  ['air temp=1,hum', 'field "hum" has no value'],
  ['air temp=warm', '"warm" in field "temp" is no number, boolean or quoted string'],
  ['air hum=1.5i', '"1.5i" in field "hum" is no number, boolean or quoted string'],
  ['air hum=-1u', '"-1u" in field "hum" is no number, boolean or quoted string'],
  ['air note="open 1', 'the quotes of field "note" do not match'],
  ['air temp=1 2024-05-01', '"2024-05-01" is no timestamp'],
])('%s is rejected, and the rest goes on', async (raw, reason) => {
  expect(await readFile(`${air}${raw}\n${air}`, schema)).toMatchObject({
    rows: [...rows, ...rows],
    rejected: [{ raw, reason: `it is not valid line protocol: ${reason}`, position: { line: 4 } }],
  });
});
