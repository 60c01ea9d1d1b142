import { t } from 'millrace';
import { describe, expect, test } from 'vitest';
import { cli } from '../../support/cli.js';
import { append, readLines, scratch } from '../../support/folders.js';
import { failure, readFile } from '../../support/jobs.js';

const at = (minute) => `2024-05-01T10:0${minute}:00Z`;
const time = (minute) => Date.parse(at(minute));

const flux = (tag, table, ...points) => `#group,false,false,false,false,true,true
#datatype,string,long,dateTime:RFC3339,double,string,string
#default,_result,,,,,
,result,table,_time,_value,_field,${tag}
${points.map((point, i) => `,,${table},${at(i)},${point}\n`).join('')}
`;
const tables = [
  flux('room', 0, '20.5,temp,hall', '20.5,temp,hall', '21,temp,hall'),
  flux('site', 1, '3,wind,north', '4,wind,north'),
  flux('room', 2, '400,co2,hall'),
];
const influx = tables.join('');

describe("each of InfluxDB's tables goes by its own header", () => {
  const schema = { _value: t.double(), room: t.string().nullable(), site: t.string().nullable() };
  const rows = [20.5, 20.5, 21, 3, 4, 400].map((_value) =>
    _value < 5 ? { _value, room: null, site: 'north' } : { _value, room: 'hall', site: null },
  );

  test.each([
    ['as exported', influx],
    ['with CRLF', influx.replaceAll('\n', '\r\n')],
    ['with no annotations', influx.replace(/^#.*\n/gm, '')],
    ['with one annotation', influx.replace(/^#(?:group|default).*\n/gm, '')],
    ['with no blank lines', influx.replaceAll('\n\n', '\n')],
    ['after an empty table', flux('floor', 0) + influx],
    [
      'as a spreadsheet saves it again',
      influx.replaceAll('\n\n', '\n,,,,,,\n').replaceAll(',', ';').replaceAll('.', ','),
    ],
  ])('%s', async (_, content) => {
    for (const batchRows of [1, 100])
      expect(await readFile(content, schema, {}, { batchRows })).toMatchObject({ rows, rejected: [] });
  });

  const changes = '--key _field,room --time _time --value _value';

  test('a table in a pipe gets the defaults of its annotations', async () => {
    const result = await cli(scratch()(), `changes - ${changes}`, influx);
    expect(result.rows().filter(({ site }) => site)).toMatchObject([
      { result: '_result', _value: 3, room: null, site: 'north' },
      { result: '_result', _value: 4, room: null, site: 'north' },
    ]);
  });

  test('a table keeps its header in a file that grows between runs', async () => {
    const path = scratch({ input: tables[0] + tables[1].trimEnd().replace(/.*$/, '') });
    const run = () => cli(path(), `changes input ${changes} --out out --format jsonl`);
    await run();
    append(path('input'), `,,1,${at(1)},4,wind,north\n\n${tables[2]}`);
    await run();
    expect(readLines(path('out')).slice(-2)).toMatchObject([
      { _value: 400, room: 'hall' },
      { _value: 4, site: 'north', room: null },
    ]);
  });
});

describe('a later header names the rows below it', () => {
  const schema = { time: t.timestamp(), temp: t.double().nullable(), hum: t.double().nullable() };

  test.each([
    ['in another order', `time,temp,hum\n${at(0)},20,\ntemp,hum,time\n,40,${at(1)}\n`],
    ['with a column more', `time,temp\n${at(0)},20\ntime,hum,temp\n${at(1)},40,\n`],
    ['with other columns', `name,time,temp\nair,${at(0)},20\nname,time,hum\nair,${at(1)},40\n`],
  ])('%s', async (_, content) => {
    expect(await readFile(content, schema)).toMatchObject({
      rows: [
        { time: time(0), temp: 20, hum: null },
        { time: time(1), temp: null, hum: 40 },
      ],
      rejected: [],
    });
  });

  test('a block of titles is not a table', async () => {
    const content = `logger,time\n7,${at(0)}\n\ntime,logger,temp\n${at(1)},7,20\n`;
    expect((await readFile(content, schema)).rows).toEqual([{ time: time(1), temp: 20, hum: null }]);
  });

  test('a line inside quotes is not a header', async () => {
    const content = `time,temp,note\n${at(0)},20,"a\n\ntemp,note,time\nb"\n${at(1)},21,c\n`;
    expect((await readFile(content, schema)).rows.map(({ temp }) => temp)).toEqual([20, 21]);
  });
});

describe('columns between spaces, with no header', () => {
  const spaced = '7 20240101 0005   3.5  80\n7 20240101 0010   3.5  81\n7 20240101 0015  13.6  81\n';
  const changes = 'changes - --key id --time d,t --value temp';

  test.each([
    ['aligned', spaced],
    ['indented, with spaces at the end and CRLF', spaced.replace(/.+/g, '  $& \r')],
    ['with some tabs', spaced.replaceAll('  8', '\t8')],
    ['with decimal commas', spaced.replaceAll('.', ',')],
    ['under comments', `${'# Station 7, since 2004\n#\n'.repeat(80)}#id date time degC rh\n${spaced}`],
  ])('%s', async (_, content) => {
    const result = await cli(scratch()(), `${changes} --columns id,d,t,temp,rh`, content);
    expect(result.rows()).toMatchObject([
      { id: 7, d: '2024-01-01T00:05:00.000Z', temp: 3.5, rh: 80 },
      { id: 7, d: '2024-01-01T00:15:00.000Z', temp: 13.6, rh: 81 },
    ]);
    expect(result.stderr).toContain('3 rows in');
  });

  test('the error asks for the names of the columns, and counts them', async () => {
    expect((await cli(scratch()(), changes, spaced)).stderr).toMatch(/no header.*\n.*--columns/);
    expect((await cli(scratch()(), `${changes} --columns id,d,t,temp`, spaced)).stderr).toContain('it has 5 fields');
  });

  test('CSV whose times have a space is not split at spaces', async () => {
    const content = '2024-01-01 00:05,a,1\n2024-01-01 00:10,a,2\n';
    await expect(readFile(content, { v: t.string() }, { columns: ['d', 'v'] })).rejects.toMatchObject(
      failure('UNREADABLE_INPUT', 'it has 3 fields'),
    );
  });
});

test('a first value that starts with # is no comment', async () => {
  const { rows } = await readFile('#ff0000,1\n#00ff00,2\n', { n: t.int() }, { columns: ['colour', 'n'] });
  expect(rows).toEqual([{ n: 1 }, { n: 2 }]);
});

test.each(['\t', ',', ';', ' ', '|'])('JSON with no quotes around it is one field between %j', async (delimiter) => {
  const payloads = ['{"seq":1,"temp":20.5}', '{ "a": [1, 2], "b": {"c": "};| \\""} }', 'online', '{"x,y":1}'];
  const content = payloads.map((payload, i) => `${[at(i), 'home/shed', payload].join(delimiter)}\n`).join('');
  const { rows } = await readFile(content, { payload: t.string() }, { columns: ['at', 'topic', 'payload'] });
  expect(rows.map(({ payload }) => payload)).toEqual(payloads);
});
