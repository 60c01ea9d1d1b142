import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { cli } from '../support/cli.js';
import { allText, root, scratch } from '../support/folders.js';
import { proxy } from '../support/kafka.js';
import { describeWith, javaTool, kafka, newTopic, startSchemaRegistry } from '../support/services.js';

const on = (topic, brokers = kafka.address) => `'topic' = '${topic}', 'properties.bootstrap.servers' = '${brokers}'`;
const texts = async (topic) =>
  (await javaTool().consume(topic)).map(({ key, value }) => [key?.toString(), value?.toString()]);

describeWith('kafka', 'SQL', () => {
  test('finds the first click of each address in a topic of raw keys and Avro values, which it has filled', async () => {
    const [topic, registry] = [await newTopic({ partitions: 2 }), await startSchemaRegistry()];
    onTestFinished(() => registry.stop());
    const script = readFileSync(join(root, 'examples/sql/first-clicks-kafka.sql'), 'utf8')
      .replace("= 'clicks'", `= '${topic}'`)
      .replace('localhost:9092', kafka.address)
      .replace('http://localhost:8081', registry.url);
    const { rows, stderr } = await cli(scratch()(), 'sql - --format jsonl', script);
    expect(
      rows().map((row) => `${row.ip_address} ${row.clicked_at}`),
      stderr,
    ).toEqual(['10.0.0.1 2023-08-23 17:36:15', '10.0.0.12 2023-08-23 19:36:15', '10.0.0.13 2023-08-23 21:36:15']);
    const { value } = (await javaTool().consume(topic)).find(({ key }) => `${key}` === '10.0.0.1');
    const { schema } = await (await fetch(`${registry.url}/schemas/ids/${value.readInt32BE(1)}`)).json();
    expect(Object.keys(JSON.parse(await javaTool().avroDecode(schema, value.subarray(5))))).toEqual([
      'url',
      'click_ts_raw',
    ]);
  });

  test.each(['none', 'lz4'])("takes Flink's options for the codec %s and the client id", async (codec) => {
    const [topic, sent] = [await newTopic(), []];
    const { address } = await proxy({ intercept: (key, request) => void (key === 0 && sent.push(request)) });
    const text = 'x'.repeat(1000);
    const script = `
      CREATE TABLE notes (note STRING) WITH ('connector' = 'kafka', ${on(topic, address)}, 'format' = 'json',
        'properties.compression.type' = '${codec}', 'properties.client.id' = 'note-taker');
      INSERT INTO notes VALUES ('${text}')`;
    expect(await cli(scratch()(), 'sql -', script)).toMatchObject({ status: 0 });
    expect(await texts(topic)).toEqual([[undefined, `{"note":"${text}"}`]]);
    expect(sent[0].includes('note-taker')).toBe(true);
    // How an LZ4 frame starts.
    expect(sent[0].includes(codec === 'none' ? text : Buffer.from('04224d18', 'hex'))).toBe(true);
  });

  test('writes upserts and tombstones, over several runs', async () => {
    const [input, output, at] = [await newTopic(), await newTopic(), scratch()];
    const script = `
      CREATE TABLE readings (id STRING, n INT, place BIGINT METADATA FROM 'offset' VIRTUAL, ts TIMESTAMP_LTZ(3) METADATA FROM 'timestamp')
      WITH ('connector' = 'kafka', ${on(input)}, 'format' = 'json');
      CREATE TABLE latest (id STRING, place BIGINT, ts TIMESTAMP_LTZ(3), PRIMARY KEY (id) NOT ENFORCED)
      WITH ('connector' = 'upsert-kafka', ${on(output)}, 'key.format' = 'json', 'value.format' = 'json', 'value.fields-include' = 'EXCEPT_KEY');
      INSERT INTO latest SELECT id, place, ts FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY ts DESC) AS rn FROM readings) WHERE rn = 1 AND n > 0`;
    for (const sent of [
      [
        [1, 2000],
        [2, 1000],
      ],
      [[3, 3500]],
      [[0, 4000]],
    ]) {
      await javaTool().send(
        input,
        sent.map(([n, timestamp]) => ({ value: JSON.stringify({ id: 'a', n }), timestamp })),
      );
      expect(await cli(at(), 'sql - --once', script)).toMatchObject({ status: 0 });
    }
    expect(await texts(output)).toEqual([
      ['{"id":"a"}', '{"place":0,"ts":"1970-01-01 00:00:02Z"}'],
      ['{"id":"a"}', '{"place":2,"ts":"1970-01-01 00:00:03.5Z"}'],
      ['{"id":"a"}', undefined],
    ]);
  });

  test("logs in by Flink's options, writes a record's time, and starts at a time", async () => {
    const [input, output, at] = [await newTopic(), await newTopic(), scratch()];
    const { saslPlaintext, username, password } = kafka.secure;
    const login = `'properties.security.protocol' = 'SASL_PLAINTEXT', 'properties.sasl.mechanism' = 'SCRAM-SHA-256',
      'properties.sasl.jaas.config' = 'ScramLoginModule required username="${username}" password="${password}";'`;
    const script = `
      CREATE TABLE a (id STRING, ts TIMESTAMP_LTZ(3) METADATA FROM 'timestamp') WITH ('connector' = 'kafka', ${on(input, saslPlaintext)}, ${login}, 'format' = 'json',
        'scan.startup.mode' = 'timestamp', 'scan.startup.timestamp-millis' = '1500', 'scan.bounded.mode' = 'latest-offset');
      CREATE TABLE b (id STRING) WITH ('connector' = 'kafka', ${on(output, saslPlaintext)}, ${login}, 'key.format' = 'raw', 'key.fields' = 'id', 'value.format' = 'json');
      INSERT INTO a VALUES ('x', TO_TIMESTAMP_LTZ(1, 0)), ('y', TO_TIMESTAMP_LTZ(2, 0)), ('y', TO_TIMESTAMP_LTZ(3, 0));
      INSERT INTO b SELECT DISTINCT id FROM a`;
    expect(await cli(at(), 'sql -', script)).toMatchObject({ status: 0 });
    expect(await texts(output)).toEqual([['y', '{"id":"y"}']]);
    expect(allText(at(`${output}_checkpoint`))).not.toContain(password);
  });
});

describeWith('kafka', 'upsert-kafka as a source', () => {
  const BOUNDED = ", 'scan.bounded.mode' = 'latest-offset'";
  const upserts = (topic, keyFormat, more = '') =>
    `WITH ('connector' = 'upsert-kafka', ${on(topic)}, 'key.format' = '${keyFormat}', 'value.format' = 'json'${more})`;
  const record = (key, value, timestamp) => ({ key, value: value && JSON.stringify(value), timestamp });

  async function shown(at, script, flags = '') {
    const { status, stderr, rows } = await cli(at(), `sql - --format jsonl${flags}`, script);
    expect(status, stderr).toBe(0);
    expect(stderr).not.toContain('set aside');
    return rows().map((row) => Object.values(row).map(String).join(' '));
  }

  test('gives a changelog that goes on after a restart, and when bounded the rows that are left', async () => {
    const [topic, at] = [await newTopic(), scratch()];
    const script = (more) => `
      CREATE TABLE prices (id STRING PRIMARY KEY NOT ENFORCED, price DECIMAL(4, 2) NOT NULL) ${upserts(topic, 'raw', more)};
      SELECT * FROM prices`;
    const run = async (...records) => {
      await javaTool().send(topic, records);
      return shown(at, script(), ' --once --checkpoint state');
    };
    const price = (id, amount) => record(id, { id, price: amount });
    expect(await run(price('a', 1), price('a', 1), price('b', 2))).toEqual(['+I a 1', '+I b 2']);
    expect(await run(price('a', 3), record('b', null), record('c', null))).toEqual(['-U a 1', '+U a 3', '-D b 2']);
    expect(await run(price('b', 4), price('c', 5), record('c', null))).toEqual(['+I b 4', '+I c 5', '-D c 5']);
    expect((await shown(at, script(BOUNDED))).sort()).toEqual(['a 3', 'b 4']);
  });

  test.each(['ALL', 'EXCEPT_KEY'])(
    'copies a table by a JSON key, with deletes, where the value has %s',
    async (include) => {
      const [input, output, at] = [await newTopic(), await newTopic(), scratch()];
      const table = (name, topic) =>
        `CREATE TABLE ${name} (site STRING, id BIGINT, n INT, PRIMARY KEY (site, id) NOT ENFORCED) ${upserts(topic, 'json', `, 'value.fields-include' = '${include}'`)};`;
      const stock = (id, n) =>
        record(`{"site":"x","id":${id}}`, n && { ...(include === 'ALL' && { site: 'x', id }), n });
      for (const records of [
        [stock(1, 5), stock(2, 6), stock(3, 7)],
        [stock(1, null), stock(2, -1), stock(3, 8)],
      ]) {
        await javaTool().send(input, records);
        await shown(
          at,
          `${table('a', input)} ${table('b', output)} INSERT INTO b SELECT * FROM a WHERE n > 0`,
          ' --once',
        );
      }
      const expected = [stock(1, 5), stock(2, 6), stock(3, 7), stock(1, null), stock(2, null), stock(3, 8)];
      expect(await texts(output)).toEqual(expected.map(({ key, value }) => [key, value ?? undefined]));
    },
  );

  test.each([
    ["the record's", "since TIMESTAMP_LTZ(3) METADATA FROM 'timestamp'"],
    ['a computed', 'ms BIGINT, since AS TO_TIMESTAMP_LTZ(ms, 3)'],
  ])('is joined as of %s time, and a tombstone ends a version', async (_, time) => {
    const [orders, rates, at] = [await newTopic(), await newTopic(), scratch()];
    const rate = (value, ms) => record('EUR', value && { rate: value, ms }, ms);
    await javaTool().send(rates, [rate(1, 1000), rate(2, 3000), rate(null, 5000), rate(3, 7000)]);
    await javaTool().send(
      orders,
      [500, 2000, 3000, 5000, 8000].map((ms) => record('o', { currency: 'EUR' }, ms)),
    );
    const script = (asOf) => `
      CREATE TABLE orders (currency STRING, ts TIMESTAMP_LTZ(3) METADATA FROM 'timestamp', WATERMARK FOR ts AS ts)
      WITH ('connector' = 'kafka', ${on(orders)}, 'format' = 'json'${BOUNDED});
      CREATE TABLE rates (currency STRING, rate INT, ${time}, WATERMARK FOR since AS since, PRIMARY KEY (currency) NOT ENFORCED)
      ${upserts(rates, 'raw')};
      SELECT rate FROM orders LEFT JOIN rates FOR SYSTEM_TIME AS OF ${asOf} USING (currency)`;
    expect(await shown(at, script('ts'), ' --drain')).toEqual(['null', '1', '2', 'null', '3']);
    expect(await shown(at, script('PROCTIME()'))).toEqual(Array(5).fill('3'));
    await javaTool().send(rates, [rate(null, 9000)]);
    expect(await shown(at, script('PROCTIME()'))).toEqual(Array(5).fill('null'));
  });
});
