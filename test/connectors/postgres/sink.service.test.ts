import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { fromFiles, readStream, t, toPostgres, writeStreams } from 'millrace';
import { beforeAll, describe, expect, test } from 'vitest';
import { freePort } from '../../../services/processes.mjs';
import { cli } from '../../support/cli.js';
import { errorOf, numbered } from '../../support/clickhouse.js';
import { effort } from '../../support/effort.js';
import { allText, append, jsonLines, readLines, scratch } from '../../support/folders.js';
import { failure, finish } from '../../support/jobs.js';
import { postgres, postgresUrl, postgresSql as sql } from '../../support/postgres.js';
import { copying, dyingBeforePublish, newTable, numbersIn, rowsIn, statementIn } from '../../support/postgres-jobs.js';
import { describeWith, uniqueName } from '../../support/services.js';

const keyed = { k: t.string().nullable(), v: t.double().nullable(), gone: t.boolean().nullable() };
const upserts = { key: 'k', deleteWhen: 'gone' };
const typesOf = async (table) =>
  (
    await sql(
      "SELECT attname || ' ' || format_type(atttypid, atttypmod) AS c FROM pg_attribute WHERE attrelid = $1::regclass AND attnum > 0 ORDER BY attnum",
      [table],
    )
  ).map(({ c }) => c);

describeWith('postgres', 'toPostgres', () => {
  beforeAll(() => postgres({ tls: true }));

  describe('a table that is absent', () => {
    test("is made with the rows' types, and takes each row once over several runs", async () => {
      const schema = {
        ...{ n: t.int(), big: t.bigint(), tmp: t.double(), on: t.boolean(), usr: t.string().nullable() },
        ...{ ts: t.timestamp(), day: t.date(), price: t.decimal(20, 2), doc: t.json() },
      };
      const row = { n: 1, big: 2, tmp: 36.6, on: true, usr: null, day: '2024-02-29', price: 19.99, doc: { a: [1] } };
      const { job, add, table } = await copying([{ ...row, ts: '2024-01-01T10:00:00.000123Z' }], {}, schema);
      await finish(job());
      add([{ ...row, n: 2, ts: '1969-12-31T23:59:59.5Z' }]);
      await finish(job());
      expect((await finish(job())).warnings).toEqual([]);
      expect(await rowsIn(table)).toEqual([
        { ...row, ts: '2024-01-01T10:00:00.000123+00:00' },
        { ...row, n: 2, ts: '1969-12-31T23:59:59.5+00:00' },
      ]);
      expect((await typesOf(table)).join(', ')).toBe(
        'n bigint, big bigint, tmp double precision, on boolean, usr text, ts timestamp with time zone, day date, price numeric(20,2), doc jsonb',
      );
    });

    test('is made once by queries that race, in a new schema', async () => {
      const schema = uniqueName();
      await sql(`CREATE SCHEMA ${schema}`);
      const table = `${schema}.raced`;
      const jobs = await Promise.all(numbered(6).map((row) => copying([row], { table, key: 'n' })));
      await Promise.all(jobs.map(({ job }) => finish(job())));
      expect(await numbersIn(table)).toEqual([0, 1, 2, 3, 4, 5]);
    });

    test('keeps names and values as data, and warns of a name that no column can have', async () => {
      const odd = ['a"; DROP TABLE x; --', "it's \\ $$ $1", 'x'.repeat(63), 'low', 'n', 'gone', 'excluded'];
      const unfit = ['é'.repeat(32), `${'é'.repeat(32)}2`, 'xmin', 'a\0b'];
      const names = [...odd, ...unfit];
      const value = "'); DROP TABLE x; -- \\. \t\n\\N";
      const row = Object.fromEntries(names.map((name, i) => [name, value + i]));
      const schema = Object.fromEntries(names.map((name) => [name, t.string()]));
      const { job } = await copying([row], { table: `public.q"'\\.$$`, key: odd.slice(0, 5) }, schema);
      const { warnings } = await finish(job());
      const [stored] = await rowsIn(`"q""'\\.$$"`);
      expect(Object.values(stored)).toEqual(Object.values(row));
      expect(Object.keys(stored).slice(0, odd.length)).toEqual(odd);
      expect(warnings.filter((line) => line.includes('No column of PostgreSQL can be named'))).toHaveLength(4);
    });

    test('rejects a row with more values than a row of the table can hold', async () => {
      const names = numbered(1610).map(({ n }) => `c${n}`);
      const schema = Object.fromEntries(names.map((name) => [name, t.int().nullable()]));
      const full = Object.fromEntries(names.slice(0, 1100).map((name) => [name, 1]));
      const { job, table, rejected } = await copying([{ c0: 1 }, full, { c1609: 1 }], { key: undefined }, schema);
      await finish(job());
      expect(await sql(`SELECT c0::int FROM ${table}`)).toEqual([{ c0: 1 }]);
      expect(rejected().map(({ reason }) => /too many values|no room/.exec(reason)?.[0])).toEqual([
        'too many values',
        'no room',
      ]);
    });
  });

  describe('with a key', () => {
    test('the last row of each key wins, be it a delete', async () => {
      const first = [
        ...[
          { k: 'a', v: 1 },
          { k: 'a', v: 2 },
          { k: 'b', v: 1 },
          { k: 'b', gone: true },
        ],
        ...[{ k: 'c', gone: true }, { k: 'c', v: 3, gone: false }, { k: 'd', v: 4 }, { v: 5 }],
      ];
      const { job, add, table, rejected } = await copying(first, upserts, keyed);
      await finish(job());
      expect(await rowsIn(table)).toEqual([
        { k: 'a', v: 2 },
        { k: 'c', v: 3 },
        { k: 'd', v: 4 },
      ]);
      expect(rejected()).toMatchObject([
        { kind: 'refused', reason: expect.stringContaining('in the key'), position: { line: 8 } },
      ]);
      add([
        { k: 'a', v: null },
        { k: 'd', gone: true },
      ]);
      await finish(job());
      expect(await rowsIn(table)).toEqual([
        { k: 'a', v: null },
        { k: 'c', v: 3 },
      ]);
    });

    test('keys are equal as the table sees them', async () => {
      await sql("CREATE COLLATION anycase (provider = icu, locale = 'und-u-ks-level2', deterministic = false)");
      const table = await newTable('k text COLLATE anycase PRIMARY KEY, v float8 NOT NULL');
      const rows = [
        { k: 'a', v: 1 },
        { k: 'A', gone: true },
        { k: 'b', v: 1 },
        { k: 'B', v: 2 },
      ];
      await finish((await copying(rows, { table, ...upserts }, keyed)).job());
      expect(await rowsIn(table)).toEqual([{ k: 'B', v: 2 }]);
    });

    test('a refused row leaves the row before it standing, however the batches are cut', async () => {
      const rows = [
        { k: 'a', v: 1 },
        { k: 'b', v: 1 },
        { k: 'a', v: -1 },
        { k: 'b', gone: true },
        { k: 'b', v: -2 },
      ];
      for (const batchRows of [1, 100]) {
        const table = await newTable('k text PRIMARY KEY, v float8 CHECK (v > 0)');
        const { job, rejected } = await copying(rows, { table, ...upserts }, keyed);
        await finish(job({}, { batchRows }));
        expect(await rowsIn(table)).toEqual([{ k: 'a', v: 1 }]);
        expect(rejected().map(({ values }) => values.v)).toEqual([-1, -2]);
      }
    });

    test.each([
      ['none', ''],
      ['a partial one', '; CREATE UNIQUE INDEX ON $t (n) WHERE n > 0'],
      ['a wider one', '; CREATE UNIQUE INDEX ON $t (n, m)'],
    ])('a unique index is asked for, where there is %s', async (_, more) => {
      const { job, table } = await copying([{ n: 1 }, { n: 1 }], {
        table: await newTable('n int, m int', more),
        key: 'n',
      });
      const error = await errorOf(finish(job()));
      expect(error).toMatchObject(failure('SINK_FAILED', 'has no unique index on just "n"'));
      await sql(statementIn(error));
      await finish(job());
      expect(await numbersIn(table)).toEqual([1]);
    });
  });

  describe('a table that exists', () => {
    test('fills its own columns, and is found in any letter case', async () => {
      const table = await newTable(
        "id int GENERATED ALWAYS AS IDENTITY, deviceId int2 NOT NULL, twice int GENERATED ALWAYS AS (deviceId * 2) STORED, site text NOT NULL DEFAULT 'hall'",
      );
      const rows = [{ deviceId: 7 }, { deviceId: null }, { deviceId: 40_000 }, { deviceId: 8 }];
      const { job, rejected } = await copying(rows, { table: table.toUpperCase() }, { deviceId: t.int().nullable() });
      await finish(job());
      expect(await rowsIn(table)).toEqual(
        [7, 8].map((n, i) => ({ id: i + 1, deviceid: n, twice: 2 * n, site: 'hall' })),
      );
      expect(rejected()).toMatchObject([
        { position: { line: 2 }, reason: expect.stringContaining('is NOT NULL') },
        { position: { line: 3 }, reason: expect.stringContaining('is smallint, which cannot hold "40000" exactly') },
      ]);
    });

    test.each([
      ['m int', 'has no column for the rows\' "n"'],
      ['n int GENERATED ALWAYS AS IDENTITY', 'computes "n" itself'],
      ['n int GENERATED ALWAYS AS (1) STORED', 'computes "n" itself'],
    ])('as (%s) stops the batch before its commit, with a statement that mends it', async (columns, part) => {
      const { job, table } = await copying([{ n: 5 }], { table: await newTable(columns) });
      const error = await errorOf(finish(job()));
      expect(error).toMatchObject(failure('SINK_FAILED', part));
      await sql(statementIn(error));
      await finish(job());
      expect(await numbersIn(table)).toEqual([5]);
    });

    test('is refused where it could take no row', async () => {
      await sql('CREATE VIEW a_view AS SELECT now() AS ts');
      for (const [table, part] of [
        [await newTable('ts timestamptz, m int NOT NULL'), 'needs a value for "m"'],
        [await newTable('ts bigint'), 'has "ts" as bigint, which takes no timestamp'],
        ['a_view', 'is not a table'],
        ['nowhere.t', 'has no schema "nowhere"'],
      ]) {
        const { job } = await copying([{ ts: '2024-01-01T00:00:00Z' }], { table }, { ts: t.timestamp() });
        await expect(finish(job())).rejects.toMatchObject(failure('SINK_FAILED', part));
      }
    });

    const raising = `CREATE FUNCTION $t() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN IF NEW.n % 10 = 3 THEN RAISE ''unlucky'' USING ERRCODE = ''U0001''; END IF; RETURN NEW; END'`;
    const lucky = 'SELECT n FROM generate_series(0, 29) n WHERE n % 10 <> 3';
    test.each([
      ['check constraint', 'n int CHECK (n % 10 <> 3)', ''],
      ['unique constraint', 'n int', '; CREATE UNIQUE INDEX ON $t ((CASE WHEN n % 10 = 3 THEN n - 1 ELSE n END))'],
      [
        'foreign key',
        'n int',
        `; CREATE TABLE $t_p AS ${lucky}; ALTER TABLE $t_p ADD PRIMARY KEY (n); ALTER TABLE $t ADD FOREIGN KEY (n) REFERENCES $t_p INITIALLY DEFERRED`,
      ],
      ['unlucky', 'n int', `; ${raising}; CREATE TRIGGER guard BEFORE INSERT ON $t FOR EACH ROW EXECUTE FUNCTION $t()`],
      [
        'no partition',
        'n int',
        `PARTITION BY LIST ((n % 10)); CREATE TABLE $t_a PARTITION OF $t FOR VALUES IN (0, 1, 2); CREATE TABLE $t_b PARTITION OF $t FOR VALUES IN (4, 5, 6, 7, 8, 9)`,
      ],
    ])('refuses just the rows at fault: %s', async (part, columns, more) => {
      const { job, add, table, rejected } = await copying(numbered(20), { table: await newTable(columns, more) });
      const { warnings } = await finish(job());
      expect(warnings.join()).toContain('PostgreSQL refused 2 rows of batch 0');
      add(numbered(10, 20));
      await finish(job());
      expect(await rowsIn(table)).toEqual(numbered(30).filter(({ n }) => n % 10 !== 3));
      expect(rejected()).toMatchObject(
        [3, 13, 23].map((n) => ({ kind: 'refused', reason: expect.stringContaining(part), values: { n } })),
      );
    });

    test.each([undefined, 'n'])(
      'sorts out a large batch of which every other row is refused, with the key %s',
      async (key) => {
        const count = effort(4000, 200_000);
        const table = await newTable(`n int ${key ? 'PRIMARY KEY' : ''} CHECK (n % 2 = 0)`);
        const { job, rejected } = await copying(numbered(count), { table, key });
        await finish(job());
        expect(await rowsIn(table)).toEqual(numbered(count).filter(({ n }) => n % 2 === 0));
        expect(rejected().map(({ values }) => values)).toEqual(numbered(count).filter(({ n }) => n % 2 === 1));
      },
    );

    test('sorts out a backlog of few keys, one of which is always refused, in a partitioned table', async () => {
      const parts = 'PARTITION BY LIST (k); CREATE TABLE $t_a PARTITION OF $t FOR VALUES IN (0, 1, 3)';
      const rows = numbered(effort(2000, 400_000)).map(({ n }) => ({ k: n % 4, n }));
      const table = await newTable('k int PRIMARY KEY, n int', parts);
      const { job, rejected } = await copying(rows, { table, key: 'k' }, { k: t.int(), n: t.int() });
      await finish(job());
      expect(await rowsIn(table)).toEqual(rows.slice(-4).filter(({ k }) => k !== 2));
      expect(rejected().map(({ values }) => values)).toEqual(rows.filter(({ k }) => k === 2));
    });

    test('rejects a value that its type takes for a fault of the statement', async () => {
      const table = await newTable('words tsvector PRIMARY KEY, relation regclass');
      const rows = [{ words: 'a' }, { words: "'b" }, { words: 'c', relation: 'nowhere' }];
      const schema = { words: t.string(), relation: t.string().nullable() };
      const { job, rejected } = await copying(rows, { table, key: 'words' }, schema);
      await finish(job());
      expect(await rowsIn(table)).toEqual([{ words: "'a'", relation: null }]);
      expect(rejected().map(({ values }) => values.words)).toEqual(["'b", 'c']);
    });

    test("sets no row aside for a statement's trigger that refuses all", async () => {
      const closed = `CREATE FUNCTION $t() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''closed''; END'`;
      const table = await newTable(
        'n int',
        `; ${closed}; CREATE TRIGGER guard BEFORE INSERT ON $t EXECUTE FUNCTION $t()`,
      );
      const { job } = await copying(numbered(2), { table });
      await expect(finish(job())).rejects.toMatchObject(failure('SINK_FAILED', 'closed'));
      await sql(`DROP TRIGGER guard ON ${table}`);
      await finish(job());
      expect(await numbersIn(table)).toEqual([0, 1]);
    });

    const imported = '; INSERT INTO $t SELECT -1, id FROM generate_series(1, 99) id';
    test.each([
      ['a serial id is behind', 'n int, id serial PRIMARY KEY', imported],
      [
        "a partitioned table's identity is behind",
        'n int, id int GENERATED BY DEFAULT AS IDENTITY UNIQUE',
        `PARTITION BY RANGE (id); CREATE TABLE $t_a PARTITION OF $t DEFAULT ${imported}`,
      ],
      ['an id has outgrown its type', 'n int, id serial', '; ALTER SEQUENCE $t_id_seq AS bigint RESTART 2147483648'],
    ])('sets no row aside where %s, and gives a statement that mends it', async (_, columns, more) => {
      const { job, table } = await copying(numbered(2), { table: await newTable(columns, more) });
      const error = await errorOf(finish(job()));
      expect(error).toMatchObject(failure('SINK_FAILED', 'its sequence'));
      await sql(statementIn(error));
      await finish(job());
      expect((await numbersIn(table)).filter((n) => n >= 0)).toEqual([0, 1]);
    });

    test('with a serial id still refuses a row that repeats another column', async () => {
      const table = await newTable('n int UNIQUE, id serial PRIMARY KEY');
      const { job, rejected } = await copying([{ n: 1 }, { n: 1 }], { table });
      await finish(job());
      expect([await numbersIn(table), rejected().length]).toEqual([[1], 1]);
    });

    test('sets no row aside for a NOT NULL column that it gains while they wait', async () => {
      const { job, table } = await copying(numbered(2), { table: await newTable() });
      await expect(finish(job(), dyingBeforePublish())).rejects.toThrow('power cut');
      await sql(`ALTER TABLE ${table} ADD m int NOT NULL`);
      await expect(finish(job())).rejects.toMatchObject(failure('SINK_FAILED', 'needs a value for "m"'));
      await sql(`ALTER TABLE ${table} ALTER m SET DEFAULT 0`);
      await finish(job());
      expect(await numbersIn(table)).toEqual([0, 1]);
    });

    test("rejects a character that the database's encoding lacks", async () => {
      await sql("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0");
      const url = await postgresUrl({ pathname: '/latin' });
      const { job, table, rejected } = await copying([{ s: 'é' }, { s: '€' }], { url }, { s: t.string() });
      await finish(job());
      expect([await rowsIn(table, url), rejected()]).toMatchObject([[{ s: 'é' }], [{ values: { s: '€' } }]]);
    });
  });

  test('a user with few rights is told each grant, and needs no right to create tables', async () => {
    const [user, schema] = [uniqueName(), uniqueName()];
    await sql(
      `CREATE USER ${user} PASSWORD 'p@ss/word'; CREATE SCHEMA ${schema}; GRANT USAGE ON SCHEMA ${schema} TO ${user}`,
    );
    const url = await postgresUrl({ username: user, password: 'p%40ss%2Fword' });
    const { job, table, rejected } = await copying(numbered(3), { url, table: `${schema}.t`, key: 'n' });
    await expect(finish(job())).rejects.toMatchObject(failure('ACCESS_DENIED', `may not create "${schema}"."t"`));
    await sql(
      `CREATE TABLE ${table} (n int PRIMARY KEY); ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON ${table} AS RESTRICTIVE USING (n <> 1)`,
    );
    for (const part of ['GRANT INSERT, SELECT, UPDATE', 'CREATE POLICY', 'millrace_progress']) {
      const error = await errorOf(finish(job()));
      expect(error).toMatchObject(failure('ACCESS_DENIED', part));
      await sql(statementIn(error));
    }
    await finish(job());
    expect([await numbersIn(table), rejected()]).toMatchObject([[0, 2], [{ values: { n: 1 } }]]);
  });

  test('a commit waits for the disk, though the user has turned that off', async () => {
    const user = uniqueName();
    await sql(`CREATE USER ${user} SUPERUSER PASSWORD 'p'; ALTER USER ${user} SET synchronous_commit = off`);
    const table = await newTable("n int, waits text DEFAULT current_setting('synchronous_commit')");
    await finish(
      (await copying([{ n: 1 }], { table, url: await postgresUrl({ username: user, password: 'p' }) })).job(),
    );
    expect(await rowsIn(table)).toEqual([{ n: 1, waits: 'local' }]);
  });

  test('two outputs of one job write two tables of one database, in either order', async () => {
    const [at, url, all, last] = [
      scratch({ in: jsonLines(numbered(2)) }),
      await postgresUrl(),
      uniqueName(),
      uniqueName(),
    ];
    const rows = readStream(fromFiles(at('in')), { n: t.int() });
    const outputs = [
      ['all', rows.to(toPostgres({ url, table: all }))],
      ['last', rows.filter(({ n }) => n % 2 === 1).to(toPostgres({ url, table: last, key: 'n' }))],
    ];
    const options = { trigger: 'availableNow', checkpoint: at('checkpoint') };
    await finish(writeStreams(Object.fromEntries(outputs), options));
    append(at('in'), jsonLines(numbered(2, 2)));
    const { warnings } = await finish(writeStreams(Object.fromEntries(outputs.toReversed()), options));
    expect([await numbersIn(all), await numbersIn(last), warnings]).toEqual([[0, 1, 2, 3], [1, 3], []]);
  });

  test('the outputs of one job are written in their order, so a foreign key finds its row', async () => {
    const slow = `CREATE FUNCTION $t() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.1); RETURN NULL; END'`;
    const parent = await newTable(
      'n int PRIMARY KEY',
      `; ${slow}; CREATE TRIGGER slow BEFORE INSERT ON $t EXECUTE FUNCTION $t()`,
    );
    const child = await newTable(`n int REFERENCES ${parent}`);
    const [at, url] = [scratch({ in: jsonLines(numbered(2)) }), await postgresUrl()];
    const rows = readStream(fromFiles(at('in')), { n: t.int() });
    const outputs = {
      parent: rows.to(toPostgres({ url, table: parent, key: 'n' })),
      child: rows.to(toPostgres({ url, table: child })),
    };
    await finish(writeStreams(outputs, { trigger: 'availableNow', checkpoint: at('checkpoint') }));
    expect(await numbersIn(child)).toEqual([0, 1]);
  });

  describe('the connection', () => {
    test.concurrent.for([
      ['password', async () => ({ password: 'hunter2' }), 'ACCESS_DENIED', 'password authentication failed'],
      ['lack of a password', async () => ({ password: '' }), 'ACCESS_DENIED', 'Set PGPASSWORD'],
      ['database', async () => ({ pathname: '/nope' }), 'CONNECTION_FAILED', 'database "nope" does not exist'],
      ['port', async () => ({ port: await freePort() }), 'CONNECTION_FAILED', /ECONNREFUSED.*Check the address/s],
      ['authority', async () => ({ search: '?sslmode=require' }), 'CONNECTION_FAILED', /certificate.*sslrootcert/s],
      ['kind of server', webServer, 'CONNECTION_FAILED', 'Check the address'],
    ])('fails for a wrong %s, and shows no password', async ([, partsOf, code, part], { onTestFinished }) => {
      const folder = await mkdtemp(join(tmpdir(), 'millrace-test-'));
      onTestFinished(() => rm(folder, { recursive: true }));
      const sink = toPostgres({ url: await postgresUrl(await partsOf(onTestFinished)), table: 't' });
      const job = readStream(fromFiles(folder), { n: t.int() }).writeStream(sink, {
        checkpoint: join(folder, '.checkpoint'),
      });
      const error = await errorOf(finish(job));
      expect(error).toMatchObject(failure(code, part));
      expect(inspect(error, { depth: 10 })).not.toMatch(/hunter2|millrace-secret/);
    });

    test('is encrypted as ssl or sslmode says', async () => {
      const { ca } = await postgres();
      const file = scratch({ 'ca.pem': ca })('ca.pem');
      await sql(
        'CREATE FUNCTION is_tls() RETURNS bool RETURN (SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid())',
      );
      const table = await newTable('n int, tls bool DEFAULT is_tls()');
      const ways = [
        ['', undefined],
        ['', { ca }],
        [`?sslmode=verify-full&sslrootcert=${file}`],
        [`?sslmode=verify-ca&sslrootcert=${file}`],
        ['?sslmode=prefer'],
      ];
      for (const [n, [search, ssl]] of ways.entries())
        await finish((await copying([{ n }], { url: await postgresUrl({ search }), table, ssl })).job());
      expect((await rowsIn(table)).map(({ tls }) => tls)).toEqual([false, true, true, true, true]);
      const { job } = await copying([], { ssl: { ca, servername: 'other.example' } });
      await expect(finish(job())).rejects.toMatchObject(failure('CONNECTION_FAILED', "does not match certificate's"));
    });
  });

  describe('on the command line', () => {
    async function command(at, table, flags) {
      const { url, password } = await postgres();
      const result = await cli(at(), `${flags} --out ${url}/${table} --checkpoint state`, '', { PGPASSWORD: password });
      expect(allText(at()) + result.stderr).not.toContain(password);
      return result;
    }
    const message = (topic, value, more = {}) => ({ $topic: `plant/${topic}`, '$topic.1': topic, value, ...more });
    const current = 'changes in.jsonl --key $topic --value value --upsert-key $TOPIC';

    test('keeps current values, in a table that gains the columns which the input gains', async () => {
      const [at, table] = [
        scratch({ 'in.jsonl': jsonLines([message('a', 1), message('b', 1), message('a', 2.5)]) }),
        uniqueName(),
      ];
      expect(await command(at, table, current)).toMatchObject({ status: 0 });
      append(at('in.jsonl'), jsonLines([message('b', 'offline'), message('c', 3, { rssi: -70 })]));
      expect(await command(at, table, current)).toMatchObject({ status: 0 });
      expect(await rowsIn(table)).toEqual([
        message('a', 2.5, { value_text: null, rssi: null }),
        message('b', null, { value_text: 'offline', rssi: null }),
        message('c', 3, { value_text: null, rssi: -70 }),
      ]);
      expect(await cli(at(), 'why state --key plant/b')).toMatchObject({
        status: 0,
        stdout: expect.stringContaining('offline'),
      });
    });

    test("puts a word into the user's own column where it fits, and else rejects its row", async () => {
      const table = await newTable('k text, a text, b float8');
      const at = scratch({ 'in.jsonl': jsonLines([{ k: 'x', a: 1, b: 1 }]) });
      await command(at, table, 'dedup in.jsonl --key k');
      append(
        at('in.jsonl'),
        jsonLines([
          { k: 'y', a: 'off', b: 2 },
          { k: 'z', a: 3, b: 'off' },
        ]),
      );
      expect(await command(at, table, 'dedup in.jsonl --key k')).toMatchObject({ status: 0 });
      expect(await rowsIn(table)).toEqual([
        { k: 'x', a: '1', b: 1 },
        { k: 'y', a: 'off', b: 2 },
      ]);
      expect(readLines(at('state/rejected'))).toMatchObject([{ kind: 'refused', values: { k: 'z' } }]);
    });

    test("rejects a later row that brings a column which the user's table cannot take, and goes on", async () => {
      const table = await newTable('k text, id serial, twice int GENERATED ALWAYS AS (2) STORED, note text');
      const at = scratch({ 'in.jsonl': jsonLines([{ k: 'a' }]) });
      await command(at, table, 'dedup in.jsonl --key k');
      const strays = [{ rssi: -70 }, { rssi: 'weak' }, { id: 7 }, { twice: 1 }].map((more, k) => ({
        k: `x${k}`,
        ...more,
      }));
      append(at('in.jsonl'), jsonLines([...strays, { k: 'b' }, { k: 'c', note: 'new' }]));
      expect(await command(at, table, 'dedup in.jsonl --key k')).toMatchObject({ status: 0 });
      expect(await rowsIn(table)).toMatchObject([{ k: 'a' }, { k: 'b', id: 2 }, { k: 'c', note: 'new' }]);
      expect(readLines(at('state/rejected'))).toMatchObject(
        ['ADD COLUMN', 'ADD COLUMN', 'NOT NULL', 'computes'].map((part) => ({ reason: expect.stringContaining(part) })),
      );
    });

    test("a key's new number clears the word that another checkpoint wrote, and keeps the user's own columns", async () => {
      const columns = 'k text PRIMARY KEY, v float8, v_text text, note text';
      const table = await newTable(columns, "; INSERT INTO $t VALUES ('a', NULL, 'offline', 'mine')");
      await command(scratch({ 'in.csv': 'k,v\na,5\n' }), table, 'changes in.csv --value v --upsert-key k');
      expect(await rowsIn(table)).toEqual([{ k: 'a', v: 5, v_text: null, note: 'mine' }]);
    });

    test('names a key that the input lacks', async () => {
      const { stderr } = await command(
        scratch({ 'in.csv': 'usr\na\n' }),
        uniqueName(),
        'dedup in.csv --upsert-key user',
      );
      expect(stderr).toContain('--upsert-key: there is no column "user". Did you mean "usr"?');
    });
  });
});

async function webServer(onFinished) {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  onFinished(() => void server.close());
  return { port: server.address().port };
}
