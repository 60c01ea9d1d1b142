// An address or a connector's options in the wrong place: refused, and with no password in the message.
import { readdirSync } from 'node:fs';
import { inspect } from 'node:util';
import { fromFiles, fromKafka, readStream, toCsv, toKafka, toParquet } from 'millrace';
import { sql } from 'millrace/sql';
import { expect, test } from 'vitest';
import { cli } from '../support/cli.js';
import { event, events } from '../support/driver.js';
import { scratch } from '../support/folders.js';
import { nowhere } from '../support/jobs.js';

const PASSWORD = 'opensesame';
const sasl = { mechanism: 'plain', username: 'u', password: PASSWORD };
const table = (options) => () => sql(`CREATE TABLE a (id STRING) WITH (${options}); SELECT * FROM a;`);

function refusalOf(make) {
  try {
    make();
  } catch (error) {
    return error;
  }
  return expect.unreachable();
}

test.each([
  ['an object with "topic", "sasl"', () => readStream({ topic: 't', sasl }, event)],
  ['an object with "table", "password"', () => events.writeStream({ table: 't', password: PASSWORD })],
  ['[an object with "password", an array]', () => events.writeStream([{ password: PASSWORD }, [PASSWORD]])],
  ['class "URL"', () => events.writeStream(new URL(`http://u:${PASSWORD}@localhost`))],
  ['with clickhouse://', () => events.writeStream(`clickhouse://localhost/t?password=${PASSWORD}`)],
  ['with kafka://', () => fromKafka(`kafka://u:${PASSWORD}@localhost/t`)],
  ['is an address', () => toKafka(`u:${PASSWORD}@localhost`)],
  ['s3://bucket/prefix, but is an address with s3a://', () => toParquet(`s3a://u:${PASSWORD}@bucket/out`)],
  ['with file://', () => toCsv('file:///out')],
  ['with 9p://', () => toCsv('9p://localhost/out')],
  ['checkpoint must be', () => events.writeStream(nowhere, { checkpoint: `hdfs://u:${PASSWORD}@localhost/c` })],
  ['rejected must be', () => events.writeStream(nowhere, { rejected: 'gs://bucket/rejected' })],
  ['on this machine', () => fromFiles(['in', `s3://u:${PASSWORD}@bucket/in`])],
  ['1:49: expected text in single quotes', table(`'x.password' = ${PASSWORD}`)],
  ['expected text in single quotes', table(`'properties.sasl.jaas.config' = \`password=${PASSWORD};\``)],
  ["expected an option's name", table(`\`password=${PASSWORD}\``)],
  ['@ has no meaning', table(`'url' = 'http://u:a'${PASSWORD}@localhost'`)],
  ['jdbc', table(`'connector' = 'jdbc', 'url' = 'jdbc:x://h/d?p=${PASSWORD}'`)],
])('%s', (part, make) => {
  const error = refusalOf(make);
  expect(error.message).toContain(part);
  expect(inspect(error)).not.toContain(PASSWORD);
});

test.each([
  'dedup in.csv --key id --out out --checkpoint s3a://bucket/c',
  'dedup in.csv --key id --out out --rejected s3a://bucket/r',
])('%s makes no folder', async (args) => {
  const at = scratch({ 'in.csv': 'id\na\n' });
  expect(await cli(at(), args)).toMatchObject({ status: 2, stderr: expect.stringContaining('address with s3a://') });
  expect(readdirSync(at())).toEqual(['in.csv']);
});
