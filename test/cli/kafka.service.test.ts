import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { freePort } from '../../services/processes.mjs';
import { cli } from '../support/cli.js';
import { duckdb, parquetIn } from '../support/duckdb.js';
import { allText, jsonLines, readLines, root, scratch } from '../support/folders.js';
import { parsed } from '../support/kafka.js';
import { describeWith, javaTool, kafka, newTopic, startSchemaRegistry, uniqueName } from '../support/services.js';

const url = (topic, address = kafka.address) => `kafka://${address}/${topic}`;
const whole = (records) => records.map(({ key, value, headers, timestamp }) => ({ key, value, headers, timestamp }));
const succeeds = { status: 0 };
const fails = (status, part) => ({ status, stderr: expect.stringContaining(part) });

describeWith('kafka', 'the command line', () => {
  const events = ['a', 'b', 'a', 'c'].map((id, n) => ({
    key: n === 1 ? null : Buffer.from([0xff, 0, n]),
    value: Buffer.from(
      `{ "id": "${id}",\n "n": ${n}.10, "ts": "2024-01-01T00:00:0${n}+01:00", "big": 12345678901234567890 }`,
    ),
    headers: [
      ['h', Buffer.from([0xfe])],
      ['h', null],
    ],
    timestamp: 1000 + n,
  }));

  test.each([
    ['dedup --key id', [0, 1, 3]],
    ['dedup --key id --time ts --keep last --within 1h --watermark 1m', [1, 2, 3]],
    ['dedup', [0, 1, 2, 3]],
    ['changes --value id --time ts', [0, 1, 2, 3]],
  ])("%s keeps a record's key, headers, time and value bytes", async (command, kept) => {
    const [input, output, at] = [await newTopic(), await newTopic(), scratch()];
    const line = `${command} ${url(input)} --out ${url(output)} --checkpoint .`;
    await javaTool().send(input, events.slice(0, 2));
    expect(await cli(at(), line)).toMatchObject(succeeds);
    await javaTool().send(
      input,
      [...events.slice(2), { ...events[3], key: 'again' }].slice(0, command.includes('last') ? 2 : 3),
    );
    expect(await cli(at(), `${line} --drain`)).toMatchObject(succeeds);
    expect(whole(await javaTool().consume(output))).toEqual(kept.map((n) => events[n]));
  });

  test.each([
    ['5,000 fields', Object.fromEntries(Array.from({ length: 5000 }, (_, i) => [`f${i}`, i]))],
    ['a name of 11,000 characters', { ['n'.repeat(11_000)]: 1 }],
    ['a date in doubt', { ts: '03/04/2024 10:00' }],
  ])('a record with %s is rejected in the first batch, though it is alone in its partition', async (_, odd) => {
    const [input, at] = [await newTopic({ partitions: 3 }), scratch()];
    const records = [{}, odd, {}].map((fields, v) => ({
      partition: v,
      value: JSON.stringify({ ts: `2024-05-01T10:00:0${v}Z`, v, ...fields }),
    }));
    await javaTool().send(input, records);
    expect(await cli(at(), `changes ${url(input)} --time ts --value v --out o --format jsonl`)).toMatchObject(succeeds);
    expect(readLines(at('o')).map(({ v }) => v)).toEqual([0, 2]);
    expect(readLines(at('o_rejected'))).toMatchObject([{ kind: 'unreadable' }]);
  });

  test('--flag writes the value anew, and keeps the rest', async () => {
    const [input, output] = [await newTopic(), await newTopic()];
    await javaTool().send(input, events);
    expect(
      await cli(scratch()(), `dedup ${url(input)} --key id --flag again --out ${url(output)} --checkpoint .`),
    ).toMatchObject(succeeds);
    const records = await javaTool().consume(output);
    expect(parsed(records).map((row) => Object.keys(row).join() + row.again)).toEqual(
      [false, false, true, false].map((again) => `id,n,ts,big,again${again}`),
    );
    expect(records.map(({ key, headers }) => ({ key, headers }))).toEqual(
      events.map(({ key, headers }) => ({ key, headers })),
    );
  });

  test("a column can be a record's key or time, and a run can start at a time", async () => {
    const [topic, at] = [await newTopic(), scratch()];
    await javaTool().send(
      topic,
      [1, 2, 2, 3].map((tmp, i) => ({ key: 'ada', value: `{"tmp":${tmp}}`, timestamp: 1_700_000_000_000 + 1000 * i })),
    );
    const line = `changes ${url(topic)} --key-column usr --key usr --time $timestamp --value tmp --start-at 2023-11-14T22:13:21Z --out out --format jsonl`;
    expect(await cli(at(), line)).toMatchObject(succeeds);
    expect(readLines(at('out'))).toEqual([
      { usr: 'ada', tmp: 2, $timestamp: '2023-11-14T22:13:21.000Z' },
      { usr: 'ada', tmp: 3, $timestamp: '2023-11-14T22:13:23.000Z' },
    ]);
  });

  test('replay sends at full speed without --time, and --key leaves its column in the value', async () => {
    const rows = [2020, 2021, 2022].map((year, i) => ({
      ts: `${year}-01-01T00:00:00Z`,
      id: i,
      tmp: i === 1 ? 'unavailable' : i,
    }));
    const [topic, at] = [await newTopic(), scratch({ 'in.jsonl': jsonLines(rows) })];
    expect(await cli(at(), `replay in.jsonl --to ${url(topic)} --key id`)).toMatchObject({
      status: 0,
      stderr: expect.stringContaining(`3 rows replayed into the topic ${topic}.`),
    });
    const records = await javaTool().consume(topic);
    expect(parsed(records)).toEqual(rows);
    expect(records.map(({ key }) => `${key}`)).toEqual(['0', '1', '2']);
  });

  test('replay with --time keeps its pace', async () => {
    const [topic, at] = [
      await newTopic(),
      scratch({ 'in.csv': 'ts,n\n2024-01-01 00:00:00,1\n2024-01-01 00:02:00,2\n' }),
    ];
    expect(await cli(at(), `replay in.csv --to ${url(topic)} --time ts --speed 60`)).toMatchObject(succeeds);
    const [first, second] = await javaTool().consume(topic);
    expect(second.timestamp - first.timestamp).toBeGreaterThan(500);
  });

  test('a field with the name of the column that carries records is data like any other', async () => {
    const [input, output] = [await newTopic(), await newTopic()];
    const rows = ['a', 'b', 'a'].map((each) => ({ n: 1, $millrace_record: each }));
    await javaTool().send(
      input,
      rows.map((row) => ({ value: JSON.stringify(row) })),
    );
    const line = `dedup ${url(input)} --flag again --out ${url(output)} --checkpoint state`;
    expect(await cli(scratch()(), line)).toMatchObject(succeeds);
    expect(parsed(await javaTool().consume(output))).toEqual(rows.map((row, i) => ({ ...row, again: i === 2 })));
  });

  test('Avro goes from a file to a topic, keyed by --key, on to another, and back to the terminal', async ({
    onTestFinished,
  }) => {
    const registry = await startSchemaRegistry();
    onTestFinished(() => registry.stop());
    const [first, second, at] = [
      await newTopic(),
      await newTopic(),
      scratch({ 'in.csv': 'id,n\na,1\na,1\na,2\nb,3\n' }),
    ];
    const avro = `--schema-registry ${registry.url}`;
    expect(
      await cli(at(), `changes in.csv --key id --value n --out ${url(first)} --checkpoint one ${avro}`),
    ).toMatchObject(succeeds);
    expect(await cli(at(), `dedup ${url(first)} --key id --out ${url(second)} --checkpoint two ${avro}`)).toMatchObject(
      succeeds,
    );
    const [a, , b] = whole(await javaTool().consume(first));
    expect([`${a.key}`, a.value[0]]).toEqual(['a', 0]);
    expect(whole(await javaTool().consume(second))).toEqual([a, b]);
    expect((await cli(at(), `show ${url(second)} --format csv ${avro}`)).stdout).toBe('id,n\na,1\nb,3\n');
    expect(await cli(at(), `show ${url(second)}`)).toMatchObject(fails(1, '--schema-registry'));
  });

  test('TLS and the login come from the environment, and reach no checkpoint or message', async () => {
    const { saslSsl, ca, username, password } = kafka.secure;
    const [input, output, at] = [await newTopic(), await newTopic(), scratch({ 'ca.pem': ca })];
    await javaTool().send(input, events);
    const env = {
      MILLRACE_KAFKA_CA: 'ca.pem',
      MILLRACE_KAFKA_MECHANISM: 'SCRAM-SHA-512',
      MILLRACE_KAFKA_USERNAME: username,
    };
    const line = `dedup ${url(input, saslSsl)} --key id --out ${url(output, saslSsl)} --checkpoint state`;
    const refused = await cli(at(), line, '', { ...env, MILLRACE_KAFKA_PASSWORD: 'hunter2' });
    expect(refused).toMatchObject(fails(1, 'refused the login'));
    expect(await cli(at(), line, '', { ...env, MILLRACE_KAFKA_PASSWORD: password })).toMatchObject(succeeds);
    expect(await javaTool().consume(output)).toHaveLength(3);
    const inAddress = await cli(at(), `dedup kafka://ada:hunter2@${saslSsl}/${input}`);
    expect(inAddress).toMatchObject(fails(2, 'MILLRACE_KAFKA_PASSWORD'));
    expect(allText(at()) + refused.stderr + inAddress.stderr).not.toMatch(new RegExp(`hunter2|${password}`));
  });

  test("the manual's commands run", async () => {
    const [, block] = /```bash\n(.*?)\n```/s.exec(readFileSync(`${root}/docs/kafka.md`, 'utf8'));
    const readings = [98, 98, 99].map((tmp, i) => `2024-01-01 00:00:0${i},ada,${tmp}\n`);
    const at = scratch({ 'readings.csv': `ts,usr,tmp\n${readings.join('')}` });
    // Other files have topics of the manual's names.
    const prefix = `${uniqueName()}_`;
    await javaTool().createTopic(`${prefix}raw`);
    await javaTool().send(`${prefix}raw`, events);
    for (const line of block.split('\n')) {
      const args = line.replace(/^millrace | --follow/g, '').replaceAll('kafka://localhost:9092/', url(prefix));
      expect(await cli(at(), args), line).toMatchObject(succeeds);
    }
    expect(await duckdb(`SELECT tmp FROM ${parquetIn(at('changes'))} ORDER BY ts`)).toEqual([{ tmp: 98 }, { tmp: 99 }]);
    expect(parsed(await javaTool().consume(`${prefix}unique`)).map(({ id }) => id)).toEqual(['a', 'b', 'c']);
  });

  test('mistakes are named', async () => {
    const [at, topic, closed] = [scratch({ 'in.csv': 'a\n1\n' }), await newTopic(), `127.0.0.1:${await freePort()}`];
    const cases = [
      [`dedup ${url(topic, closed)}`, fails(1, `Kafka at ${closed} cannot be reached`)],
      [`dedup in.csv --out ${url(topic, closed)} --checkpoint state`, fails(1, 'Check the address')],
      [`dedup ${url('absent')}`, fails(1, 'There is no topic "absent"')],
      [`dedup kafka://${kafka.address}`, fails(2, 'kafka://host:port/topic')],
      [`dedup in.csv --out ${url(topic)}`, fails(2, '--checkpoint')],
      [`dedup ${url(topic)} --out ${url(topic)}/ --checkpoint loop`, fails(2, 'its own output')],
      [`dedup ${url(topic)} --start-at yesterday`, fails(2, '--start-at')],
      ['dedup in.csv --key-column a', fails(2, 'needs a kafka://')],
    ];
    expect(await Promise.all(cases.map(([line]) => cli(at(), line)))).toMatchObject(cases.map(([, result]) => result));
  });
});
