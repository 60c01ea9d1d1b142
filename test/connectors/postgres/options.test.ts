import { inspect } from 'node:util';
import { fromFiles, readStream, t, toPostgres } from 'millrace';
import { checkRecovery, testJob } from 'millrace/testing';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { loginOf } from '../../../src/connectors/postgres/login.js';
import { postgresOptionsOf } from '../../../src/connectors/postgres/options.js';
import { cli } from '../../support/cli.js';
import { scratch } from '../../support/folders.js';
import { failure } from '../../support/jobs.js';

// Nothing in this file connects.
const url = 'postgres://ada:hunter2@127.0.0.1:1/db';
const table = 'readings';
const readings = readStream(fromFiles('unused'), { usr: t.string(), tmp: t.double(), gone: t.boolean() });
const writing = (options) => readings.writeStream(toPostgres({ url, table, ...options }), { checkpoint: 'unused' });

afterEach(() => vi.unstubAllEnvs());

test.each([
  ['has no option "keys". Did you mean "key"?', () => writing({ keys: 'usr' })],
  ['takes an object', () => toPostgres(url)],
  ['must be like', () => writing({ url: 'mysql://ada:hunter2@db/db' })],
  ['must be like', () => writing({ url: 'postgres://ada:12/hunter2@db' })],
  ['must be like', () => writing({ url: 'postgres://ada:hunter2@db' })],
  ['must be like', () => writing({ url: 'postgres://ada:12#hunter2@db/db' })],
  ['unknown parameter', () => writing({ url: `${url}?hunter2` })],
  ['escapes nothing', () => writing({ url: 'postgres://ada:hunter2%@db/db' })],
  ['has a NUL', () => writing({ url: `${url}%00options` })],
  ['sslmode (PGSSLMODE) must be', () => writing({ url: `${url}?sslmode=hunter2` })],
  ['contradicts', () => writing({ url: `${url}?sslmode=require`, ssl: false })],
  ['contradicts', () => writing({ url: `${url}?sslmode=disable`, ssl: true })],
  ['needs sslrootcert', () => writing({ url: `${url}?sslmode=verify-ca` })],
  ['cannot be read: ENOENT', () => writing({ url: `${url}?sslrootcert=hunter2` })],
  ['The ssl of toPostgres', () => writing({ ssl: 'require' })],
  ["'schema.table' or 'table'", () => writing({ table: 'public.' })],
  ['at most 63 bytes', () => writing({ table: 'é'.repeat(32) })],
  ['without NUL', () => writing({ table: 'a\0b' })],
  ['a list of distinct columns', () => writing({ key: [] })],
  ['a list of distinct columns', () => writing({ key: ['usr', 'usr'] })],
  ['no column "user". Did you mean "usr"?', () => writing({ key: 'user' })],
  ['Give key too', () => writing({ deleteWhen: 'gone' })],
  ['a column of the key', () => writing({ key: 'gone', deleteWhen: 'gone' })],
  ['Name a t.boolean() column', () => writing({ key: 'usr', deleteWhen: 'tmp' })],
  ['takes a checkpoint', () => readings.writeStream(toPostgres({ url, table }))],
  ['Put it in PGPASSWORD', () => postgresOptionsOf(`${url}/t`)],
  ['Put it in PGPASSWORD', () => postgresOptionsOf('postgres://db/db/t?password=hunter2')],
  ['A PostgreSQL address is', () => postgresOptionsOf('postgres://ada:12/hunter2@db/t')],
  ['A PostgreSQL address is', () => postgresOptionsOf('postgres://ada@db/db')],
])('a mistake is named, and the password is not: %s', async (part, make) => {
  const error = await (async () => make())().catch((thrown) => thrown);
  expect(error.message).toContain(part);
  expect(inspect(error)).not.toContain('hunter2');
});

test('a job that is logged shows no password', () => {
  expect(inspect(writing({ ssl: { passphrase: 'hunter2' } }).plan, { depth: 20 })).not.toContain('hunter2');
});

test('the password is that of the address, or else PGPASSWORD', () => {
  vi.stubEnv('PGPASSWORD', 'other');
  expect(loginOf('postgresql://a%40b:p%2F%23@[::1]/my%20db')).toMatchObject({
    user: 'a@b',
    address: '[::1]:5432/my db',
  });
  expect(loginOf('postgresql://a%40b:p%2F%23@[::1]/my%20db').password()).toBe('p/#');
  expect(loginOf('postgres://ada@localhost/db').password()).toBe('other');
});

test.each([
  ['db.example/db', undefined, { rejectUnauthorized: true }],
  ['127.0.0.1.example/db', undefined, { rejectUnauthorized: true }],
  ['db.example/db?sslmode=require', undefined, { rejectUnauthorized: true }],
  ['db.example/db?sslmode=no-verify', undefined, { rejectUnauthorized: false }],
  ['db.example/db?sslmode=disable', undefined, false],
  ['db.example/db', false, false],
  ['localhost/db', undefined, false],
  ['%2Frun%2Fpostgresql/db', undefined, false],
  ['localhost/db', true, { rejectUnauthorized: true }],
  ['localhost/db', { ca: 'pem' }, { rejectUnauthorized: true, ca: 'pem' }],
])('TLS for %s with ssl %j is %j', (address, ssl, expected) => {
  expect(loginOf(`postgres://${address}`, ssl).tls()).toEqual(expected);
});

test('testJob and checkRecovery run such a job without a server', async () => {
  const job = readings
    .dropUnchanged({ key: 'usr', value: 'tmp' })
    .writeStream(toPostgres({ url, table, key: 'usr' }), { checkpoint: 'unused' });
  const row = { usr: 'a', tmp: 1, gone: false };
  const driver = await testJob(job);
  expect((await driver.add([row, row]))[0].rows).toEqual([row]);
  await checkRecovery(job, { seed: 1, numRuns: 3 });
});

describe('the command line', () => {
  test('splits the address into a database and a table', () => {
    expect(postgresOptionsOf('postgresql://ada@db:1/plant/s.a%20b?sslmode=disable')).toEqual({
      url: 'postgresql://ada@db:1/plant?sslmode=disable',
      table: 's.a b',
    });
  });

  test.each([
    [`--out ${url}/t --checkpoint c`, 'Put it in PGPASSWORD'],
    ['--out postgres://127.0.0.1:1/db/t', '--checkpoint'],
    ['--out out --upsert-key id', '--upsert-key needs --out postgres://'],
    ['--out postgres://127.0.0.1:1/db/t --checkpoint c --format csv', '--format is for a folder'],
  ])('refuses %s', async (flags, part) => {
    const { status, stderr } = await cli(scratch({ 'in.csv': 'id\na\n' })(), `dedup in.csv ${flags}`);
    expect({ code: status, message: stderr }).toMatchObject(failure(2, part));
    expect(stderr).not.toContain('hunter2');
  });
});
