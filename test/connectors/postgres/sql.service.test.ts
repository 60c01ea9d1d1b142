import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cli } from '../../support/cli.js';
import { allText, append, jsonLines, root, save, scratch } from '../../support/folders.js';
import { postgres, postgresSql as sql } from '../../support/postgres.js';
import { newTable, rowsIn } from '../../support/postgres-jobs.js';
import { describeWith, uniqueName } from '../../support/services.js';
import { runScript } from '../../support/sql.js';

async function jdbc(table, parameters = '') {
  const { port, database, username, password } = await postgres();
  return `WITH ('connector' = 'jdbc', 'url' = 'jdbc:postgresql://127.0.0.1:${port}/${database}${parameters}', 'table-name' = '${table}',
    'username' = '${username}', 'password' = '${password}', 'driver' = 'org.postgresql.Driver',
    'sink.buffer-flush.max-rows' = '100', 'sink.buffer-flush.interval' = '1s', 'sink.max-retries' = '3')`;
}

describeWith('postgres', "Flink's jdbc sink", () => {
  test("makes a table of SQL's types, and a second run appends nothing twice", async () => {
    await sql('CREATE SCHEMA plant');
    const columns = 'id BIGINT, f FLOAT, price DECIMAL(20, 2), d DATE, wall TIMESTAMP(3), instant TIMESTAMP_LTZ(3)';
    const row = {
      id: 1,
      f: 36.6,
      price: 19.99,
      d: '2024-02-29',
      wall: '2024-01-01 10:00:00.5',
      instant: '2024-01-01 10:00:00Z',
    };
    const at = scratch({ 'in/a.json': jsonLines([row]) });
    const script = `
      CREATE TABLE input (${columns}) WITH ('connector' = 'filesystem', 'path' = 'in', 'format' = 'json');
      CREATE TABLE output (${columns}) ${await jdbc('Typed', '?currentSchema=plant&reWriteBatchedInserts=true')};
      INSERT INTO output SELECT * FROM input`;
    for (let run = 0; run < 2; run++) await runScript(script, at(), { checkpoint: at('checkpoint') });
    expect(await rowsIn('plant.typed')).toEqual([
      { ...row, wall: '2024-01-01T10:00:00.5', instant: '2024-01-01T10:00:00+00:00' },
    ]);
    expect(allText(at('checkpoint'))).not.toContain((await postgres()).password);
  });

  test('upserts and deletes by its PRIMARY KEY, and without one takes no updates', async () => {
    const table = uniqueName();
    const at = scratch({
      'in/a.json': jsonLines([
        { id: 'a', n: 1 },
        { id: 'b', n: 2 },
        { id: 'a', n: 3 },
      ]),
    });
    const script = async (key) => `
      CREATE TABLE input (id STRING, n INT) WITH ('connector' = 'filesystem', 'path' = 'in', 'format' = 'json', 'source.monitor-interval' = '1 s');
      CREATE TABLE output (id STRING, n INT${key}) ${await jdbc(table)};
      INSERT INTO output SELECT id, n FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY n DESC) AS r FROM input) WHERE r = 1 AND n < 10`;
    const run = async (key) =>
      runScript(await script(key), at(), { trigger: 'availableNow', checkpoint: at('checkpoint') });
    await expect(run('')).rejects.toThrow('jdbc with a PRIMARY KEY');
    await run(', PRIMARY KEY (id) NOT ENFORCED');
    expect(await rowsIn(table)).toEqual([
      { id: 'a', n: 3 },
      { id: 'b', n: 2 },
    ]);
    append(
      at('in/a.json'),
      jsonLines([
        { id: 'a', n: 4 },
        { id: 'b', n: 20 },
      ]),
    );
    await run(', PRIMARY KEY (id) NOT ENFORCED');
    expect(await rowsIn(table)).toEqual([{ id: 'a', n: 4 }]);
  });

  test('goes without TLS only where the url allows that', async () => {
    const table = await newTable('n int');
    const insert = async (parameters) =>
      runScript(`CREATE TABLE output (n INT) ${await jdbc(table, parameters)}; INSERT INTO output VALUES (1)`);
    await expect(insert('?ssl=true')).rejects.toThrow('does not offer TLS');
    await insert('?sslmode=prefer');
    expect(await rowsIn(table)).toEqual([{ n: 1 }]);
  });

  test('takes VALUES without a checkpoint', async () => {
    const table = await newTable('n int CHECK (n > 0)');
    const script = `CREATE TABLE output (n INT) ${await jdbc(table)}; INSERT INTO output VALUES (1), (-1), (2)`;
    const { stderr } = await cli(scratch({ 'job.sql': script })(), 'sql job.sql');
    expect(await rowsIn(table)).toEqual([{ n: 1 }, { n: 2 }]);
    expect(stderr).toContain('check constraint');
  });
});

describeWith('postgres', 'the manual', () => {
  test('its job, its command and its script each keep the current values', async () => {
    const { url, password, port, username } = await postgres();
    const here = (code) =>
      code
        .replace(/postgres:\/\/ada@localhost:5432\/plant/, url)
        .replace('localhost:5432/plant', `127.0.0.1:${port}/postgres`)
        .replace("'ada'", `'${username}'`);
    const blockOf = (page, pattern) => here(pattern.exec(readFileSync(join(root, 'docs', page), 'utf8'))[1]);
    const at = scratch({
      'readings/a.jsonl': jsonLines([1, 2].map((tmp) => ({ ts: `2024-01-01T00:00:0${tmp}Z`, usr: 'a', tmp }))),
    });
    save(at('job.mjs'), blockOf('postgres.md', /```js\n(.*?)```/s));
    save(at('job.sql'), blockOf('sql.md', /```sql\n([^`]*'jdbc'[^`]*)```/));
    const commands = ['run job.mjs --once', blockOf('postgres.md', /^millrace (changes readings .*)/m), 'sql job.sql'];
    for (const command of commands) {
      expect(await cli(at(), command, '', { PGPASSWORD: password }), command).toMatchObject({ status: 0 });
      expect(await rowsIn('latest')).toMatchObject([{ usr: 'a', tmp: 2 }]);
      await sql('DROP TABLE latest');
    }
  });
});
