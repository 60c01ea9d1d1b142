// Avro topics as other producers write them, and as Kafka Connect needs them.
import { fromObservable, readStream, t, toKafka } from 'millrace';
import { of } from 'rxjs';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { confluent, installConfluent } from '../../../services/confluent.mjs';
import { cli } from '../../support/cli.js';
import { scratch } from '../../support/folders.js';
import { failure, finish } from '../../support/jobs.js';
import { describeWith, javaTool, kafka, newTopic, startSchemaRegistry } from '../../support/services.js';

const url = (topic) => `kafka://${kafka.address}/${topic}`;
const record = (name, fields) => ({
  type: 'record',
  name,
  fields: Object.entries(fields).map(([name, type]) => ({ name, type })),
});
const reading = record('lab.Reading', { id: 'string', n: 'long' });
const fullName = ({ name, namespace }) => (namespace ? `${namespace}.${name}` : name);

async function setUp(options = {}) {
  const registry = await startSchemaRegistry(options);
  onTestFinished(registry.stop);
  const [input, output, at] = [await newTopic(), await newTopic(), scratch()];
  const servers = { broker: kafka.address, registry: registry.url };
  return {
    registry,
    input,
    output,
    write: (schemas, records, inHeaders = false) =>
      confluent({ ...servers, topic: input, schemas, records, inHeaders }),
    read: (count) => confluent({ ...servers, topic: output, count }),
    async run(line) {
      const result = await cli(at(), `${line} --schema-registry ${registry.url}`);
      expect(result).toMatchObject({ status: 0 });
      return result;
    },
    async latest(subject) {
      const { schema } = await (await fetch(`${registry.url}/subjects/${subject}/versions/latest`)).json();
      return schema && JSON.parse(schema);
    },
  };
}

describeWith('kafka', "topics of Confluent's serializers", () => {
  beforeAll(() => void installConfluent(), 900_000);
  // The Python client reads nothing of fewer than six bytes.
  const rows = [1, 1, 2].map((n) => ({ id: `device${n}`, n }));
  const keyed = rows.map((row) => [row.id, row]);

  test.each([
    ['before the bytes', false],
    ['in headers', true],
  ])('with ids %s are copied with their subjects, and keys leave the values right', async (_, inHeaders) => {
    const { input, output, write, read, run, latest } = await setUp();
    await write(['string', reading], keyed, inHeaders);
    expect((await run(`show ${url(input)} --key-column id --format jsonl`)).rows()).toEqual(rows);
    await run(`dedup ${url(input)} --key-column id --key id --out ${url(output)} --checkpoint state`);
    expect(await read(2)).toEqual([keyed[0], keyed[2]]);
    for (const part of ['key', 'value'])
      expect(await latest(`${output}-${part}`)).toEqual(await latest(`${input}-${part}`));
    expect(fullName(await latest(`${output}-value`))).toBe('lab.Reading');
  });

  test('a value that is written anew loses the header that named its old schema', async () => {
    const { input, output, write, read, run, latest } = await setUp();
    await write(['string', reading], keyed, true);
    await run(`dedup ${url(input)} --flag again --record-name lab.Flagged --out ${url(output)} --checkpoint state`);
    expect(await read(3)).toEqual(keyed.map(([key, row], i) => [key, { ...row, again: i === 1 }]));
    expect(fullName(await latest(`${output}-value`))).toBe('lab.Flagged');
  });

  test.each([
    ['text', 'string', 'a1', 'a1'],
    ['a number', 'long', -42, -42],
    ['a record of one field', record('Key', { device: 'string' }), { device: 'a1' }, 'a1'],
    [
      'a record of two',
      record('Key', { site: 'int', device: 'string' }),
      { site: 7, device: 'a1' },
      { site: 7, device: 'a1' },
    ],
  ])('a key that is %s gives the column that the value lacks', async (_, schema, key, expected) => {
    const { input, write, run } = await setUp();
    await write([schema, reading], [[key, rows[0]]]);
    expect((await run(`show ${url(input)} --key-column dev --format jsonl`)).rows()).toEqual([
      { ...rows[0], dev: expected },
    ]);
  });

  test("a binary key that seems to name the value's schema registers no subject", async () => {
    const { registry, input, output, run, latest } = await setUp();
    const id = registry.register(`${input}-value`, reading);
    const value = Buffer.concat([Buffer.from([0, 0, 0, 0, id]), await javaTool().avroEncode(reading, rows[0])]);
    await javaTool().send(input, [{ key: Buffer.from([0, 0, 0, 0, id, 9, 9, 9]), value }]);
    await run(`dedup ${url(input)} --key-column id --out ${url(output)} --checkpoint state`);
    expect([await latest(`${output}-key`), await latest(`${output}-value`)]).toEqual([undefined, reading]);
  });

  test('records are still copied where the subject refuses their schema, with a warning', async () => {
    const { registry, input, output, write, read, run } = await setUp({ isCompatible: () => false });
    registry.register(`${output}-value`, '"int"');
    await write(['string', reading], keyed);
    const { stderr } = await run(`dedup ${url(input)} --out ${url(output)} --checkpoint state`);
    expect(stderr).toContain(`until the subject "${output}-value" has it`);
    expect(await read(2)).toEqual([keyed[0], keyed[2]]);
  });

  test('a long decimal among short ones keeps its digits in an inferred column', async () => {
    const { input, run } = await setUp();
    const amounts = ['-0.01', '12345678901234567.89', '98765432109876.51', '90071992547409.93', '1.50'];
    await run(
      `replay ${scratch({ 'in.csv': ['a', ...amounts].join('\n') })('in.csv')} --schema a:decimal(20,2) --to ${url(input)}`,
    );
    const { rows } = await run(`show ${url(input)} --format jsonl`);
    expect(rows().map(({ a, a_text }) => a_text ?? a.toFixed(2))).toEqual(amounts);
  });

  test('a subject that another producer began gives the record its name', async () => {
    // As Avro's own check of compatibility does.
    const isCompatible = (...schemas) => new Set(schemas.map((schema) => fullName(JSON.parse(schema)))).size === 1;
    const { registry, output, latest } = await setUp({ isCompatible });
    registry.register(`${output}-value`, reading);
    const write = (options) =>
      finish(
        readStream(fromObservable(of(rows[0])), {
          id: t.string(),
          n: t.int(),
          note: t.string().nullable(),
        }).writeStream(toKafka({ brokers: kafka.address, topic: output, schemaRegistry: registry.url, ...options }), {
          trigger: 'drain',
          checkpoint: scratch()('state'),
        }),
      );
    await expect(write({ recordName: 'Other' })).rejects.toMatchObject(failure('SINK_FAILED', 'recordName'));
    await write({});
    expect(await latest(`${output}-value`)).toMatchObject({ namespace: 'lab', name: 'Reading', fields: { length: 3 } });
  });
});

test.each([
  [{ recordName: 'a-b', schemaRegistry: 'http://localhost' }, 'an Avro name'],
  [{ recordName: 'Reading' }, 'is for Avro'],
])('the options %j are refused', (options, part) => {
  expect(() => toKafka({ brokers: 'localhost', topic: 't', ...options })).toThrow(part);
});
