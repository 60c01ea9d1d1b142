import { gzipSync } from 'node:zlib';
import { t } from 'millrace';
import { describe, expect, test } from 'vitest';
import { cli } from '../../support/cli.js';
import { jsonLines, readLines, save, scratch } from '../../support/folders.js';
import { failure, readFile } from '../../support/jobs.js';

const schema = { at: t.timestamp(), watts: t.double() };
const rows = [5, 5, 9].map((watts, i) => ({ at: Date.UTC(2024, 4, 1, 10 + i), watts }));
const data = rows.map(({ at, watts }) => ({ at: new Date(at).toISOString(), watts }));
const indented = (value) => JSON.stringify(value, null, 2);
const CHANGES = '--time at --value watts';

describe('the array that has the named columns holds the rows', () => {
  test.each([
    ['indented', indented({ meter: 'roof', data })],
    ['on one line', JSON.stringify({ meter: 'roof', data, next: null })],
    ['with a byte-order mark and CRLF', `\ufeff${indented({ data }).replaceAll('\n', '\r\n')}`],
    ['in a Markdown fence', `\`\`\`json\n${indented({ data })}\n\`\`\`\n`],
    ['under a comment', `// exported today\n${JSON.stringify({ data })}\n`],
    ['in gzip', gzipSync(indented({ data }))],
    ['deep inside', indented({ result: { series: [{ points: data }] } })],
    ['in the one item of an array', indented([{ meter: 'roof', data }])],
    ['among other arrays', indented({ units: [{ name: 'watts' }], data, links: [{ at: 'home' }, ']'] })],
    ['beside an object with the same names', indented({ channel: { at: 'roof', watts: 'Power' }, feeds: data })],
    ['in a document that has one of the names itself', indented({ at: 'noon', data })],
    ['after more text than the head of a file', indented({ note: '[{"'.repeat(100_000), data })],
  ])('%s', async (_, content) => {
    for (const batchRows of [1, 100])
      expect(await readFile(content, schema, {}, { batchRows })).toMatchObject({ rows, rejected: [] });
  });

  test('a wrapped array is found in a pipe', async () => {
    const result = await cli(scratch()(), `changes - ${CHANGES}`, indented({ meter: 'roof', data, count: 3 }));
    expect(result.rows()).toEqual([data[0], data[2]]);
  });

  test('a longer export gives only its new rows', async () => {
    const at = scratch({ input: indented({ data: data.slice(0, 2), count: 2 }) });
    const run = () => cli(at(), `changes input ${CHANGES} --out out --format jsonl`);
    await run();
    save(at('input'), indented({ data, count: 3 }));
    expect((await run()).stderr).toContain('1 row in');
    expect(readLines(at('out'))).toEqual([data[0], data[2]]);
  });
});

test('a row that has the named columns itself stays a row', async () => {
  expect((await readFile(indented({ ...data[0], earlier: data }), schema)).rows).toEqual([rows[0]]);
  expect((await readFile(indented([{ earlier: data, ...data[0] }]), schema)).rows).toEqual([rows[0]]);
});

describe('rowsAt', () => {
  const two = indented({ day: { east: data.slice(0, 1), west: data.slice(1) } });

  test('rowsAt is asked for where two arrays have the columns', async () => {
    await expect(readFile(two, schema)).rejects.toMatchObject(failure('UNREADABLE_INPUT', '--rows-at day.east'));
    expect((await readFile(two, schema, { rowsAt: 'day.west' })).rows).toEqual(rows.slice(1));
  });

  test('a rowsAt that names no array is answered with the arrays that there are', async () => {
    expect((await cli(scratch()(), `changes - ${CHANGES} --rows-at day`, two)).stderr).toMatch(
      /no array at "day".*\n.*day\.east.*day\.west/,
    );
  });

  test('rowsAt reads each of several documents, and warns if one has no such array', async () => {
    const pages = jsonLines([{ data: data.slice(0, 2) }, { error: 'busy' }, { data: [] }, { data: data.slice(2) }]);
    const result = await readFile(pages, schema, { rowsAt: 'data' });
    expect(result).toMatchObject({ rows, rejected: [], warnings: [expect.stringContaining('no array at "data"')] });
  });
});

test('an item that is no row is rejected at its line', async () => {
  const content = `{"data": [\n${[data[0], 7, data[1], data[2]].map((item) => JSON.stringify(item)).join(',\n')}\n]}\n`;
  expect(await readFile(content, schema)).toMatchObject({ rows, rejected: [{ raw: '7', position: { line: 3 } }] });
});
