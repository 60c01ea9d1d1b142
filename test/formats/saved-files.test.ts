import { gzipSync } from 'node:zlib';
import { t } from 'millrace';
import { describe, expect, test } from 'vitest';
import { jsonLines } from '../support/folders.js';
import { failure, readFile, reading } from '../support/jobs.js';

const rows = Array.from({ length: 8 }, (_, i) => ({
  ts: Date.UTC(2024, 2, 13, 8, i),
  usr: ['Zoë', '€ve'][i % 2],
  tmp: 36.5 + i / 4,
}));
const iso = rows.map((row) => ({ ...row, ts: new Date(row.ts).toISOString() }));
const body = iso.map((row) => `${Object.values(row).join()}\n`).join('');
const csv = `ts,usr,tmp\n${body}`;
const german = csv.replaceAll(',', ';').replace(/(;\d+)\.(\d+)\n/g, '$1,$2\n');
const utf16 = (text) => Buffer.from(text, 'utf16le');

describe('a file as people save it gives the clean result', () => {
  test.each([
    ['a byte-order mark', `\ufeff${csv}`],
    ['CRLF', csv.replaceAll('\n', '\r\n')],
    ['CR alone', csv.replaceAll('\n', '\r')],
    ['no last line break', csv.trimEnd()],
    ['UTF-16', utf16(`\ufeff${csv.replaceAll(',', '\t')}`)],
    ['big-endian UTF-16 without a mark', utf16(csv).swap16()],
    ['Windows-1252', Buffer.from(csv.replaceAll('€', '\x80'), 'latin1')],
    ['UTF-16 without a mark', utf16(csv)],
    ['big-endian UTF-16', utf16(`\ufeff${csv}`).swap16()],
    ['JSON Lines in Windows-1252', Buffer.from(jsonLines(iso).replaceAll('€', '\x80'), 'latin1')],
    ['semicolons and decimal commas', german],
    ["Excel's separator line", `sep=;\r\n${german}`],
    ['bars', csv.replaceAll(',', ' | ')],
    ['aligned columns', csv.replaceAll(',', '   ')],
    ['quotes around everything', csv.replace(/[^,\n]+/g, '"$&"')],
    ['titles', `Band export\nusr,all,\n\n${csv}`],
    ['a header written as a comment', `# exported today, by hand\n# ${csv}`],
    ['a line of units', `ts,usr,tmp\nUTC,,°C\n${body}`],
    ['empty rows', `${csv.replaceAll('\n', '\n\n')},,\n,,\n`],
    ['a delimiter at the end of each row', `ts,usr,tmp\n${body.replaceAll('\n', ',\n')}`],
    ['names in another letter case', `TS, Usr ,TMP\n${body}`],
    [
      'row numbers without a name',
      `ts,usr,tmp\n${iso.map((row, i) => `${i + 1},${Object.values(row).join()}\n`).join('')}`,
    ],
    ['gzip, in two members', Buffer.concat([gzipSync(csv.slice(0, 50)), gzipSync(csv.slice(50))])],
    ['JSON Lines', jsonLines(iso)],
    ['JSON Lines in gzipped UTF-16', gzipSync(utf16(`\ufeff${jsonLines(iso)}`))],
    ['a JSON array', JSON.stringify(iso)],
    ['an indented JSON array', JSON.stringify(iso, null, 2)],
    ['indented objects, one after another', iso.map((row) => JSON.stringify(row, null, 2)).join('\n')],
    ['numbers in JSON strings', jsonLines(iso.map((row) => ({ TMP: String(row.tmp), usr: row.usr, ts: row.ts })))],
  ])('%s', async (_, content) => {
    expect(await readFile(content, reading)).toMatchObject({ rows, rejected: [] });
  });
});

describe('Windows-1252', () => {
  const schema = { usr: t.string() };

  test('the encoding may first show far into a file, and a warning names that line', async () => {
    const content = Buffer.from(`usr,n\n${'plain,1\n'.repeat(50_000)}K\xfcche \x80,2\n`, 'latin1');
    const { rows: read, warnings } = await readFile(content, schema);
    expect(read.at(-1)).toEqual({ usr: 'Küche €' });
    expect(warnings.join()).toMatch(/input:50002: .*Windows-1252/);
  });

  test('rows may start with the magic bytes of another kind of file', async () => {
    const { rows: read } = await readFile(Buffer.from('usr,n\nBME280 \xb0C,1\n', 'latin1'), schema);
    expect(read).toEqual([{ usr: 'BME280 °C' }]);
  });
});

describe('an ambiguous file gets a message that names the flag', () => {
  test('a file with no header is refused', async () => {
    await expect(readFile(body, reading)).rejects.toMatchObject(
      failure('AMBIGUOUS_HEADER', /input:1: .*\n.*--columns/),
    );
    expect((await readFile(body, reading, { columns: ['ts', 'usr', 'tmp'] })).rows).toEqual(rows);
  });

  test('decimal commas between commas are refused', async () => {
    await expect(readFile(`ts,usr,tmp\n${body.replace(/(,\d+)\.(\d+)\n/g, '$1,$2\n')}`, reading)).rejects.toMatchObject(
      failure('AMBIGUOUS_HEADER', 'decimal commas'),
    );
  });

  test('a number with a comma before three digits is refused', async () => {
    const content = 'usr;n\na;7\nb;1,234\n';
    await expect(readFile(content, { n: t.double() })).rejects.toMatchObject(
      failure('AMBIGUOUS_NUMBER', /input:3: "1,234".*\n.*--decimal/),
    );
    expect((await readFile(content, { n: t.double() }, { decimal: ',' })).rows[1].n).toBe(1.234);
    expect((await readFile(content, { n: t.double() }, { decimal: '.' })).rows[1].n).toBe(1234);
    expect((await readFile(`${content}c;0,5\nd;1.234,5\n`, { n: t.double() })).rows.map(({ n }) => n)).toEqual([
      7, 1.234, 0.5, 1234.5,
    ]);
  });
});

test('a bad row is rejected with its reason, place and text, and the rest goes on', async () => {
  const bad = [
    '2024-03-13,a,warm',
    '2024-02-30,a,1',
    '2024-03-13,a',
    '2024-03-13,"a,1',
    '2024-03-13,a,1,2',
    'ts,usr,tmp',
  ];
  const { rows: read, rejected, progress } = await readFile(`${csv}${bad.join('\r\n')}\n${body}`, reading);
  expect(read).toEqual([...rows, ...rows]);
  expect(rejected.map(({ raw, position }) => [position.line, raw])).toEqual(bad.map((raw, i) => [10 + i, raw]));
  expect(rejected.map(({ reason }) => reason.slice(0, 40))).toEqual([
    '"warm" in column "tmp" is not a number',
    '"2024-02-30" in column "ts" is not a tim',
    'it has 2 fields, but the header has 3',
    'the quotes of field 2 do not match',
    'it has 4 fields, but the header has 3',
    'it repeats the header',
  ]);
  expect(progress).toMatchObject([{ inputRows: 22, outputRows: 16, rejectedRows: 6 }]);
});

test('a first row with a word for its reading is no line of units', async () => {
  expect((await readFile(`ts,usr,tmp\nnever,Zoë,unavailable\n${body}`, reading)).rejected).toMatchObject([
    { position: { line: 2 } },
  ]);
});

test('empty text is null in CSV, but not in JSON', async () => {
  const schema = { s: t.string().nullable(), n: t.double().nullable() };
  expect((await readFile('s,n\n,1\nNA,NA\nx,-200\n', schema, { nullValues: ['-200'] })).rows).toEqual([
    { s: null, n: 1 },
    { s: 'NA', n: null },
    { s: 'x', n: null },
  ]);
  expect((await readFile('{"s":""}\n{"s":null,"n":NaN}\n', schema)).rows).toEqual([
    { s: '', n: null },
    { s: null, n: Number.NaN },
  ]);
});

describe('limits', () => {
  test('a line of more than 16 MB stops the query at its place', async () => {
    const long = `{"usr":"${'x'.repeat(17 << 20)}"}\n`;
    await expect(readFile(gzipSync(jsonLines(iso) + long), reading)).rejects.toMatchObject(
      failure('LIMIT_EXCEEDED', 'input:9:'),
    );
  });

  test('a line of 15 MB is read', async () => {
    expect(
      (await readFile(`usr,n\n${'x'.repeat(15 << 20)},1\ny,2\n`, { usr: t.string() })).rows.map(
        ({ usr }) => usr.length,
      ),
    ).toEqual([15 << 20, 1]);
  });

  test('deep nesting costs one row', async () => {
    const { rejected, rows: read } = await readFile(`${jsonLines(iso)}{"x":${'['.repeat(100_000)}\n`, reading);
    expect([read.length, rejected[0].reason]).toEqual([8, 'it is nested more than 200 deep, which is the limit']);
  });

  test('a file with too many columns is refused', async () => {
    const line = (prefix) => `${Array.from({ length: 5000 }, (_, i) => prefix + i).join()}\n`;
    await expect(readFile(line('c') + line(''), { c1: t.int() })).rejects.toMatchObject(
      failure('LIMIT_EXCEEDED', '4096 columns'),
    );
  });

  test.each([
    ['a workbook', 'PK\x03\x04\x14\0\0', 'save it as CSV'],
    ['a gzip file that is cut short', gzipSync(csv).subarray(0, 60), 'cut short'],
    ['a Parquet file that is cut short', 'PAR1\x15\x04\x15\x20 and so on', 'no footer'],
  ])('%s is named for what it is', async (_, content, message) => {
    await expect(readFile(content, reading)).rejects.toMatchObject(failure('UNREADABLE_INPUT', message));
  });
});
