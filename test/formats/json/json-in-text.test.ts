import { t } from 'millrace';
import { expect, test } from 'vitest';
import { cli } from '../../support/cli.js';
import { duckdb, literal } from '../../support/duckdb.js';
import { jsonLines, scratch } from '../../support/folders.js';
import { readFile } from '../../support/jobs.js';

const quoted = (text) => `"${text.replaceAll('"', '""')}"`;
const PAYLOADS = [20.5, 20.5, 21].map((temp, i) => JSON.stringify({ id: 'shed', at: 1_714_557_600 + i, in: { temp } }));

test('a log of MQTT messages is compared by a field of their payload', async () => {
  const lines = [20.5, 20.5, 21].map(
    (temp, i) => `2024-05-01T10:0${i}:00.000Z\thome/shed\t{"seq":${i},"temp":${temp}}\n`,
  );
  const args = 'changes in --columns at,topic,payload --key topic --time at --value payload.temp';
  expect((await cli(scratch({ in: lines.join('') })(), args)).rows()).toMatchObject([
    { payload: '{"seq":0,"temp":20.5}', 'payload.temp': 20.5 },
    { payload: '{"seq":2,"temp":21}', 'payload.temp': 21 },
  ]);
});

test.each([
  ['CSV', `n,p\n${PAYLOADS.map((p, n) => `${n},${quoted(p)}\n`).join('')}`],
  ['CSV of one column', `p\n${PAYLOADS.map((p) => `${quoted(p)}\n`).join('')}`],
  ['a JSON string', jsonLines(PAYLOADS.map((p) => ({ p })))],
  ['Parquet', undefined],
])('a key, a time and a value are found in the text of %s', async (_, content) => {
  const at = scratch(content && { in: content });
  if (!content)
    await duckdb(`COPY (SELECT unnest([${PAYLOADS.map(literal)}]) AS p) TO ${literal(at('in'))} (FORMAT parquet)`);
  expect((await cli(at(), 'changes in --key p.id --time p.at --value p.in.temp')).rows()).toMatchObject([
    { 'p.id': 'shed', 'p.at': '2024-05-01T10:00:00.000Z', 'p.in.temp': 20.5 },
    { 'p.id': 'shed', 'p.at': '2024-05-01T10:00:02.000Z', 'p.in.temp': 21 },
  ]);
});

test('text that is not one whole object has no members', async () => {
  const deep = `{"v":1,"w":${'['.repeat(300)}`;
  const broken = ['offline', '{"v":1', '}', '{"v":1,}', '{"v":1} x', '[{"v":1}]', '{"v":"1', '', deep];
  const rows = [...broken.flatMap((p) => [p, ' {"v":2}\n']), '{"v":"\\u0033"}'];
  const expected = [...broken.flatMap(() => [null, 2]), 3];
  for (const content of [jsonLines(rows.map((p) => ({ p }))), `n,p\n${rows.map((p) => `1,${quoted(p)}\n`).join('')}`]) {
    const lenient = await readFile(content, { v: t.int().nullable().from('p.v') });
    expect(lenient.rows.map(({ v }) => v)).toEqual(expected);
    expect((await readFile(content, { v: t.int().from('p.v') })).rejected).toHaveLength(broken.length);
  }
});

test('a wrong name is answered with the fields of the text', async () => {
  const { stderr } = await cli(scratch({ in: jsonLines([{ p: PAYLOADS[0] }]) })(), 'changes in --value p.in.tmp');
  expect(stderr).toContain('Did you mean "p.in.temp"?');
});
