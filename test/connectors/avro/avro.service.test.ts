import { once } from 'node:events';
import { createServer } from 'node:http';
import fc from 'fast-check';
import { t } from 'millrace';
import { asyncScheduler } from 'rxjs';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ByteWriter } from '../../../src/base/bytes.js';
import { RowWriter } from '../../../src/columns/row-writer.js';
import { fieldsOf, specsOf } from '../../../src/columns/schema.js';
import { AvroReader } from '../../../src/connectors/avro/reader.js';
import { parseRegistryOption } from '../../../src/connectors/avro/registry-options.js';
import { AvroWriter } from '../../../src/connectors/avro/writer.js';
import { shortestFloat } from '../../../src/formats/avro/scalars.js';
import { seededRandom } from '../../../src/testing/volatile-files.js';
import { cli } from '../../support/cli.js';
import { effort } from '../../support/effort.js';
import { readLines, scratch } from '../../support/folders.js';
import { failure, readFile } from '../../support/jobs.js';
import { describeWith, javaTool, startSchemaRegistry, uniqueName } from '../../support/services.js';

const record = (name, fields) => ({
  type: 'record',
  name,
  fields: Object.entries(fields).map(([name, type]) => ({ name, type })),
});
const logical = (type, logicalType, rest = {}) => ({ type, logicalType, ...rest });
const decimal = (precision, scale) => logical('bytes', 'decimal', { precision, scale });
const hex = (digits) => Buffer.from(digits, 'hex');
const frame = (id, bytes) => Buffer.concat([hex(`00${id.toString(16).padStart(8, '0')}`), bytes]);
const field = (name, type, nullable = false) => ({ name, type, nullable });

function batchOf(fields, rows = []) {
  const writer = new RowWriter(fields);
  for (const row of rows) writer.add(row);
  return writer.finish();
}

/** Its clock jumps over each pause. A request times out only when the test calls `timeOut`. */
function fakeContext() {
  const context = {
    time: 0,
    warnings: [],
    timeOut: undefined,
    follows: true,
    stopping: new AbortController().signal,
    warn: (_, message) => context.warnings.push(message),
    scheduler: {
      now: () => context.time,
      schedule(work, delay) {
        if (delay > 5000) {
          context.timeOut = work;
          return { unsubscribe() {} };
        }
        context.time += delay;
        return asyncScheduler.schedule(work);
      },
    },
  };
  return context;
}

/** The JSON, or `{ reason }`. The value lies between other bytes, as it does in a fetch. */
async function read(reader, value) {
  const data = Buffer.concat([hex('02'), value, Buffer.alloc(20)]);
  const out = new ByteWriter(4);
  out.text('>');
  const framed = { data, start: 1, end: 1 + value.length, header: null };
  await reader.prepare(framed);
  const reason = reader.toJson(framed, out);
  if (reason === undefined) return out.written().toString('utf8', 1);
  expect(String(out.written())).toBe('>');
  return { reason };
}

async function setUp(options = {}) {
  const registry = await startSchemaRegistry(options);
  onTestFinished(registry.stop);
  const context = fakeContext();
  const reader = new AvroReader(registry.url, 'in', context, false);
  const framed = (schema, bytes, rest?) => frame(registry.register(uniqueName(), schema, rest), bytes);
  return {
    registry,
    context,
    reader,
    framed,
    readBytes: (schema, bytes, rest?) => read(reader, framed(schema, bytes, rest)),
    readJava: async (schema, value) => read(reader, framed(schema, await javaTool().avroEncode(schema, value))),
  };
}

/** A server that gives `[status, body]`, or never answers if `answer` gives nothing. */
async function serve(answer) {
  const server = createServer((request, response) => {
    const [status, body] = answer(request) ?? [];
    if (status) response.writeHead(status).end(typeof body === 'string' ? body : JSON.stringify(body));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

const rejection = (part) => ({ reason: expect.stringContaining(part) });
const ONE = frame(1, hex('02'));

describeWith('kafka', "values that Java's Avro wrote", () => {
  const micros = logical('long', 'timestamp-micros');
  const fixed = (size, rest = {}) => ({ type: 'fixed', name: 'F', size, ...rest });

  test.each([
    ['boolean', true, 'true'],
    ['int', -(2 ** 31), '-2147483648'],
    ['long', 2n ** 53n + 1n, '9007199254740993'],
    ['long', -(2n ** 53n), '-9007199254740992'],
    ['long', -(2n ** 63n), '-9223372036854775808'],
    ['float', 36.6, '36.6'],
    ['float', 1.17549435e-38, '1.1754944e-38'],
    ['double', 1e20, '1e+20'],
    ['string', 'é"\\\n😀', '"é\\"\\\\\\n😀"'],
    ['bytes', '\xff\x00', '"/wA="'],
    [fixed(2), 'ab', '"YWI="'],
    [fixed(16, { logicalType: 'uuid' }), '0123456789abcdef', '"30313233-3435-3637-3839-616263646566"'],
    [{ type: 'enum', name: 'E', symbols: ['C', 'constructor'] }, 'constructor', '"constructor"'],
    [['null', 'int', 'long'], { long: 5 }, '5'],
    [['null', record('A', { a: 'int' }), record('B', { b: 'int' })], { B: { b: 1 } }, '{"b":1}'],
    [{ type: 'array', items: ['null', 'int'] }, [null, { int: 1 }], '[null,1]'],
    [{ type: 'map', values: 'int' }, { ['__proto__']: 1 }, '{"__proto__":1}'],
    [logical('long', 'timestamp-millis'), 1700000000123, '"2023-11-14T22:13:20.123Z"'],
    [micros, -1, '"1969-12-31T23:59:59.999999Z"'],
    [micros, 253402300799999999n, '"9999-12-31T23:59:59.999999Z"'],
    [micros, 253402300800000000n, '"253402300800000000 micros since 1970"'],
    [logical('long', 'timestamp-nanos'), -1700000000000000001n, '"1916-02-18T01:46:39.999999999Z"'],
    [logical('long', 'local-timestamp-millis'), 0, '"1970-01-01T00:00:00.000"'],
    [logical('int', 'date'), -719528, '"0000-01-01"'],
    [logical('int', 'date'), -719529, '"-719529 days since 1970"'],
    [decimal(4, 3), '\xfb', '-0.005'],
    [fixed(9, { logicalType: 'decimal', precision: 21 }), `\xfe${'\xff'.repeat(8)}`, '"-18446744073709551617"'],
    [decimal(1, 2), 'a', '"YQ=="'],
  ])('%j, case %#', async (type, v, json) => {
    const { readJava } = await setUp();
    expect(await readJava(record('R', { v: type, end: 'int' }), { v, end: 7 })).toBe(`{"v":${json},"end":7}`);
  });

  test('only what is no record becomes a field called value', async () => {
    const { readJava, readBytes } = await setUp();
    const union = ['string', record('A', { a: 'int' })];
    expect(await readJava(union, { string: 'a' })).toBe('{"value":"a"}');
    expect(await readJava(union, { A: { a: 1 } })).toBe('{"a":1}');
    expect(await readBytes('"bytes"', Buffer.from('ab'))).toBe('{"value":"YWI="}');
  });

  test('references are followed, and each is fetched once', async () => {
    const { registry, reader, framed } = await setUp();
    const unit = { type: 'enum', name: 'Unit', namespace: 'lab', symbols: ['C', 'F'] };
    const scale = record('lab.Scale', { unit: 'Unit' });
    const schema = record('R', { scale: 'lab.Scale', unit: 'lab.Unit' });
    const to = (...subjects) => ({ references: subjects.map((subject) => ({ name: subject, subject, version: 1 })) });
    registry.register('lab/unit', unit);
    registry.register('scale', scale, to('lab/unit'));
    const row = { scale: { unit: 'F' }, unit: 'C' };
    const bytes = await javaTool().avroEncode(schema, row, { references: [unit, scale] });
    const value = framed(schema, bytes, to('scale', 'lab/unit'));
    expect((await Promise.all([read(reader, value), read(reader, value)])).map(JSON.parse)).toEqual([row, row]);
    expect(reader.prepare({ data: value, start: 0, end: value.length, header: null })).toBeUndefined();
    expect(registry.requests).toHaveLength(3);
  });

  test('versions of a schema meet in one declared schema, and the command line reads their times', async () => {
    const { readJava, readBytes } = await setUp();
    const second = { id: 'long', unit: 'string', at: logical('long', 'timestamp-nanos'), tmp: 'double' };
    const lines = [
      await readJava(record('R', { at: micros, tmp: 'float', id: 'int', old: 'int' }), {
        at: -1001,
        tmp: 0.1,
        id: 1,
        old: 0,
      }),
      await readJava(record('R', second), { id: 2n ** 62n + 1n, unit: 'C', at: 1_234_567, tmp: 2 }),
      await readBytes(record('R', { at: logical('int', 'date'), id: 'int', tmp: 'float' }), hex('0206000080ff')),
    ].join('\n');
    const schema = { at: t.timestamp(), tmp: t.double(), id: t.bigint(), unit: t.string().nullable() };
    expect((await readFile(lines, schema)).rows).toEqual([
      { at: -1.001, tmp: 0.1, id: 1n, unit: null },
      { at: 1.234, tmp: 2, id: 2n ** 62n + 1n, unit: 'C' },
      { at: 86_400_000, tmp: Number.NEGATIVE_INFINITY, id: 3n, unit: null },
    ]);
    const at = scratch({ 'in.jsonl': `${lines}\n` });
    await cli(at(), 'changes in.jsonl --value tmp --time at --out out --format jsonl');
    expect(readLines(at('out')).map((row) => row.at)).toEqual([
      '1969-12-31T23:59:59.998999Z',
      '1970-01-01T00:00:00.001234Z',
      '1970-01-02T00:00:00.000Z',
    ]);
  });

  test('a damaged value is one line of JSON or a rejection, and a cut one is always a rejection', async () => {
    const { reader, framed } = await setUp();
    const schema = record('R', {
      text: 'string',
      at: micros,
      price: decimal(9, 2),
      flags: { type: 'map', values: ['boolean', 'float', logical('int', 'date')] },
      more: { type: 'array', items: ['null', 'R'] },
    });
    const leaf = { text: 'é\n', at: 1.7e15, price: 'ab', flags: { a: { boolean: true }, b: { float: 1.5 } }, more: [] };
    const bytes = await javaTool().avroEncode(schema, { ...leaf, more: [null, { R: leaf }] });
    const value = framed(schema, bytes);
    for (let end = 0; end < value.length; end++)
      expect(await read(reader, value.subarray(0, end))).toEqual(rejection(end < 5 ? 'wire format' : 'cut short'));
    const below = seededRandom(1);
    const outcomes = new Set();
    for (let run = 0; run < effort(10_000, 1_000_000); run++) {
      const damaged = [...value];
      for (let edits = 1 + below(3); edits > 0; edits--)
        damaged.splice(5 + below(bytes.length), below(2), ...Array(below(4) ? 1 : below(10)).fill(below(256)));
      const result = await read(reader, Buffer.from(damaged));
      outcomes.add(result.reason ? 'rejected' : `${Object.keys(JSON.parse(result))} ${result.includes('\n')}`);
    }
    expect(outcomes).toEqual(new Set(['rejected', 'text,at,price,flags,more false']));
  });
});

describeWith('kafka', "values that Java's Avro reads", () => {
  const latest = async (registry) => (await fetch(`${registry.url}/subjects/out-value/versions/latest`)).json();

  test('every type is exact, and each value has its own buffer', async () => {
    const { registry, context } = await setUp();
    const types = ['string', 'json', 'boolean', 'int', 'bigint', 'double', 'timestamp'];
    const fields = [...types.map((type) => field(type[0] + type[1], type)), field('n', 'int', true)];
    const rows = [
      { st: 'é', js: { a: [1] }, bo: true, in: 2 ** 53 - 1, bi: -(2n ** 63n), do: 0.1, ti: -1.001, n: null },
      { st: '', js: 1, bo: false, in: 1 - 2 ** 53, bi: 2n ** 63n - 1n, do: -2, ti: 8.64e15 - 1, n: 64 },
    ];
    const encode = await new AvroWriter(registry.url, { topic: 'out' }, context, false).encoderFor(
      batchOf(fields, rows),
    );
    const values = [encode(0), encode(1)];
    const { id, schema } = await latest(registry);
    expect(values[1].subarray(0, 5)).toEqual(frame(id, hex('')));
    expect(JSON.parse(schema).fields[6].type).toEqual(logical('long', 'timestamp-micros'));
    expect(await Promise.all(values.map((value) => javaTool().avroDecode(schema, value.subarray(5))))).toEqual([
      '{"st":"é","js":"{\\"a\\":[1]}","bo":true,"in":9007199254740991,"bi":-9223372036854775808,"do":0.1,"ti":-1001,"n":null}',
      '{"st":"","js":"1","bo":false,"in":-9007199254740991,"bi":9223372036854775807,"do":-2.0,"ti":8639999999999999000,"n":{"long":64}}',
    ]);
  });

  test('the last microsecond of the year 9999 stays in that year', async () => {
    const { registry, context, reader } = await setUp();
    const end = '{"at":"9999-12-31T23:59:59.999999Z"}';
    const batch = batchOf([field('at', 'timestamp')], (await readFile(end, { at: t.timestamp() })).rows);
    const encode = await new AvroWriter(registry.url, { topic: 'out' }, context, false).encoderFor(batch);
    expect(await read(reader, encode(0))).toBe(end);
  });

  test('dates and decimals keep their types and every digit', async () => {
    const { registry, context, reader } = await setUp();
    const fields = fieldsOf(specsOf({ day: t.date(), price: t.decimal(30, 2) }));
    const prices = [
      '0.00',
      '1.27',
      '1.28',
      '-1.28',
      '-1.29',
      '1234567890123456789012345678.91',
      '-12345678901234567.88',
    ];
    const rows = prices.map((price, i) => ({ day: ['0001-01-01', '1969-12-31', '9999-12-31'][i % 3], price }));
    const encode = await new AvroWriter(registry.url, { topic: 'out' }, context, false).encoderFor(
      batchOf(fields, rows),
    );
    const { schema } = await latest(registry);
    expect(JSON.parse(schema).fields.map(({ type }) => type)).toEqual([logical('int', 'date'), decimal(30, 2)]);
    const lines = [];
    for (const [i, { day, price }] of rows.entries()) {
      const seen = JSON.parse(await javaTool().avroDecode(schema, encode(i).subarray(5)));
      const bytes = Buffer.from(seen.price, 'latin1');
      expect([seen.day * 864e5, BigInt.asIntN(8 * bytes.length, BigInt(`0x${bytes.toString('hex')}`))]).toEqual([
        Date.parse(day),
        BigInt(price.replace('.', '')),
      ]);
      lines.push(await read(reader, encode(i)));
    }
    const input = lines.join('\n');
    expect((await readFile(input, { day: t.date(), price: t.decimal(30, 2) })).rows).toEqual(rows);
    expect((await readFile(input, { price: t.double() })).rows).toEqual(
      prices.map((price) => ({ price: Number(price) })),
    );
    expect((await cli(scratch({ input })(), 'dedup input')).stdout).toContain(prices.at(-1));
  });

  test('an added column is compatible, and a forbidden name is mended', async () => {
    const { registry, context } = await setUp();
    const writer = new AvroWriter(registry.url, { topic: 'out' }, context, false);
    const first = () => writer.encoderFor(batchOf([field('a', 'int')], [{ a: 1 }]));
    const value = (await first())(0);
    await first();
    expect(registry.requests.filter((request) => request.startsWith('POST'))).toHaveLength(1);
    const old = await latest(registry);
    await writer.encoderFor(batchOf([field('a', 'int'), field('2nd °C', 'double', true)]));
    const reader = (await latest(registry)).schema;
    expect(await javaTool().avroDecode(old.schema, value.subarray(5), { reader })).toBe('{"a":1,"_2nd__C":null}');
    expect(context.warnings).toEqual([expect.stringContaining('"_2nd__C" for "2nd °C"')]);
    await expect(writer.encoderFor(batchOf([field('a.b', 'int'), field('a_b', 'int')]))).rejects.toMatchObject(
      failure('SINK_FAILED', '"a.b" and "a_b"'),
    );
  });
});

describe('odd values and schemas', () => {
  const list = record('L', { next: ['null', 'L'] });
  const doubling = (n) => (n === 0 ? record('D0', {}) : record(`D${n}`, { a: doubling(n - 1), b: `D${n - 1}` }));

  test.each([
    ['2^40 nulls', { type: 'array', items: 'null' }, '80808080804000', 'larger than 16 MB'],
    ['2^40 empty records', doubling(40), '', 'larger than 16 MB'],
    ['a record that holds itself', record('S', { s: 'S' }), '', 'nested more than 200'],
    ['201 levels', list, `${'02'.repeat(200)}00`, 'nested more than 200'],
    ['a string of 2^40 bytes', '"string"', '808080808040', 'cut short'],
    ['a negative length', '"string"', '01', 'negative'],
    ['broken text', '"string"', '02ff', 'not UTF-8'],
    ['bytes left over', '"int"', '0202', 'goes on for 1 byte'],
    ['a long of 65 bits', '"long"', `${'ff'.repeat(9)}02`, '64 bits'],
    ['an int of 33 bits', '"int"', '8080808010', '32 bits'],
    ['a third branch of two', ['null', 'int'], '04', 'no choice number 2'],
    ['a decimal of 600 bytes', decimal(9, 0), '01'.repeat(600), '600 bytes'],
    ['a type that is not defined', { type: 'constructor' }, '', 'not valid Avro'],
    ['a field with no type', { type: 'record', name: 'R', fields: [{ name: 'a' }] }, '', 'not valid Avro'],
    ['an array of nothing', { type: 'array' }, '00', 'not valid Avro'],
    ['a schema of 100,000 levels', `${'['.repeat(1e5)}${']'.repeat(1e5)}`, '', 'not valid Avro'],
  ])('%s: the row is rejected', async (_, schema, digits, reason) => {
    expect(await (await setUp()).readBytes(schema, hex(digits))).toEqual(rejection(reason));
  });

  test('what is read of 200 levels, and of blocks with sizes, the JSON decoder takes', async () => {
    const { readBytes } = await setUp();
    const deep = await readBytes(list, hex(`${'02'.repeat(199)}00`));
    expect((await readFile(deep, { next: t.json() })).rows).toEqual([JSON.parse(deep)]);
    expect(await readBytes({ type: 'array', items: 'int' }, hex('03040204020600'))).toBe('{"value":[1,2,3]}');
  });

  test('a schema of another kind is named', async () => {
    const { readBytes } = await setUp();
    expect(await readBytes('message M {}', hex('00'), { schemaType: 'PROTOBUF' })).toEqual(rejection('"PROTOBUF"'));
  });

  test('names, defaults and docs stay data', async () => {
    const code = `'"];globalThis.escaped=1;/*\n`;
    const symbols = { type: 'enum', name: `E${code}`, symbols: [code], default: code, doc: code };
    const fields = [
      { name: code, type: symbols, default: code, doc: code, aliases: [code] },
      { name: '__proto__', type: record('__proto__', { a: `E${code}` }), default: { toString: code } },
    ];
    const schema = { type: 'record', name: code, namespace: 'my-db.1', fields };
    const json = await (await setUp()).readBytes(schema, hex('0000'));
    expect(json).toBe(JSON.stringify({ [code]: code, ['__proto__']: { a: code } }));
    expect(globalThis.escaped).toBeUndefined();
  });

  test('a float has no more digits than it needs', () => {
    const digits = (value) => value.toExponential().replace(/e.*|\D/g, '').length;
    const floats = fc.oneof(
      fc.float({ noNaN: true, noDefaultInfinity: true }),
      fc.integer().map((n) => Math.fround(n / 1e4)),
    );
    const holds = (float) => {
      const shortest = shortestFloat(float);
      const shorter = digits(shortest) > 1 && Number(float.toPrecision(digits(shortest) - 1));
      return Object.is(Math.fround(shortest), float) && (shorter === false || Math.fround(shorter) !== float);
    };
    fc.assert(fc.property(floats, holds), { seed: 1, numRuns: effort(10_000, 1_000_000) });
  });
});

describe('the registry', () => {
  const readFrom = (option, context = fakeContext()) => read(new AvroReader(option, 'in', context, false), ONE);
  const writeTo = (option, type = 'int') =>
    new AvroWriter(option, { topic: 'out' }, fakeContext(), false).encoderFor(batchOf([field('a', type)], [{ a: 1 }]));

  test('an unknown id is rejected with a warning, and asked for again after a while', async () => {
    const { registry, reader, context } = await setUp();
    expect(await read(reader, frame(2 ** 31, hex('02')))).toEqual(rejection('wire format'));
    expect(await read(reader, ONE)).toEqual(rejection('id 1, is not in the registry'));
    registry.register('late', '"int"');
    expect(await read(reader, ONE)).toEqual(rejection('id 1'));
    expect(context.warnings).toEqual([expect.stringContaining(registry.url)]);
    context.time += 30_000;
    expect(await read(reader, ONE)).toBe('{"value":1}');
  });

  test('a registry that knows none of the first records stops a new query, and no other', async () => {
    const { registry, context, reader } = await setUp();
    const readStrays = async (each) => {
      for (let i = 0; i < 100; i++) await read(each, frame(9, hex('02')));
    };
    await expect(readStrays(new AvroReader(registry.url, 'in', context, false))).rejects.toMatchObject(
      failure('SOURCE_FAILED', 'none of the first 100 records'),
    );
    await readStrays(new AvroReader(registry.url, 'in', context, true));
    registry.register('one', '"int"');
    await read(reader, ONE);
    await readStrays(reader);
  });

  test('an id is looked up in the context that has the subject, and so are its references', async () => {
    const references = [{ name: 'Unit', subject: 'unit', version: 1 }];
    const answers = {
      '/schemas/ids/1': { schema: '"string"' },
      '/schemas/ids/1?subject=in-value': { subject: ':.lab:in-value', schema: '"Unit"', references },
      '/subjects/%3A.lab%3Aunit/versions/1?deleted=true': {
        schema: JSON.stringify({ type: 'enum', name: 'Unit', symbols: ['C', 'F'] }),
      },
    };
    expect(await readFrom(await serve(({ url }) => [200, answers[url]]))).toBe('{"value":"F"}');
  });

  test('an id is found where the subject is named by the record, and not by the topic', async () => {
    const url = await serve(({ url }) =>
      url.includes('?') ? [404, { error_code: 40403 }] : [200, { schema: '"int"' }],
    );
    expect(await readFrom(url)).toBe('{"value":1}');
  });

  test('a value that seems to start with a GUID is rejected where the registry knows of none', async () => {
    const url = await serve(() => [404, { error_code: 404, message: 'HTTP 404 Not Found' }]);
    const reader = new AvroReader(url, 'in', fakeContext(), true);
    expect(await read(reader, Buffer.alloc(20, 1))).toEqual(rejection('is not in the registry'));
  });

  test('a registry that fails or hangs is tried again', async () => {
    const context = fakeContext();
    const answers = [[503, '<html>'], [429, {}], undefined, [200, { schema: '"int"' }]];
    const url = await serve(() => answers.shift() ?? void context.timeOut());
    expect(await readFrom(url, context)).toBe('{"value":1}');
  });

  test('a registry that is down is waited for, unless it has never answered', async () => {
    const { registry, context } = await setUp();
    registry.register('one', '"int"');
    await registry.stop();
    await expect(readFrom(registry.url)).rejects.toMatchObject(failure('CONNECTION_FAILED', 'ECONNREFUSED'));
    const reading = read(new AvroReader(registry.url, 'in', context, true), ONE);
    await expect.poll(() => context.time).toBeGreaterThan(200_000);
    await registry.start();
    expect(await reading).toBe('{"value":1}');
    expect(context.warnings[0]).toContain('is away');
  });

  test.each([
    [200, '<html>'],
    [302, ''],
    [404, { error_code: 404, message: 'HTTP 404 Not Found' }],
  ])('an answer of %i, %j is no registry', async (...answer) => {
    const url = await serve(() => answer);
    await expect(readFrom(url)).rejects.toMatchObject(failure('CONNECTION_FAILED', 'is no schema registry'));
  });

  test('credentials are sent, and never shown', async () => {
    const { registry } = await setUp({ username: 'me', password: 's@cret' });
    registry.register('one', '"int"');
    const withLogin = (url) => url.replace('//', '//me:s%40cret@');
    expect(await readFrom(withLogin(`${registry.url}/`))).toBe('{"value":1}');
    expect(await readFrom({ url: registry.url, username: 'me', password: 's@cret' })).toBe('{"value":1}');
    await expect(writeTo(registry.url)).rejects.toMatchObject(failure('ACCESS_DENIED', '"out-value"'));
    const url = await serve(({ headers }) => [403, { message: `s@cret, ${headers.authorization}` }]);
    await expect(readFrom(withLogin(url))).rejects.toMatchObject(
      failure('ACCESS_DENIED', `at ${url} refuses to give /schemas/ids/1?subject=in-value: HTTP 403, ***, Basic ***.`),
    );
  });

  test.each([
    ['me:secret@localhost:8081'],
    ['http://me:12/secret@localhost'],
    ['http://localhost?key=secret'],
    [{ url: 'http://localhost', password: 'secret' }],
    [{ url: 'http://localhost', username: 'me', password: ['secret'] }],
    [{ url: 'http://localhost', pasword: 'secret' }],
    [null],
  ])('the option %j is refused', (option) => {
    expect(() => parseRegistryOption(option)).toThrow(
      expect.objectContaining({ code: 'INVALID_OPTION', message: expect.not.stringContaining('secret') }),
    );
  });

  test('an incompatible schema names the subject and the way on', async () => {
    const { registry } = await setUp({ isCompatible: () => false });
    await writeTo(registry.url);
    await expect(writeTo(registry.url, 'double')).rejects.toMatchObject(
      failure('SINK_FAILED', /"out-value": HTTP 409.*\n.*compatibility level/),
    );
  });

  test.each([
    [403, 40301],
    [422, 42205],
  ])('where registering gives %i, a schema that is there already is used', async (status, error_code) => {
    const url = await serve(({ url }) => (url === '/subjects/out-value' ? [200, { id: 7 }] : [status, { error_code }]));
    expect((await writeTo(url))(0)).toEqual(frame(7, hex('02')));
  });
});
