import { renameSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { t } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { realEnvironment } from '../../../src/engine/process.js';
import {
  addView,
  alterIn,
  copying,
  countOf,
  crashAndResume,
  dyingAfterInsert,
  errorOf,
  namesIn,
  newTable,
  numbered,
  PLAIN,
  proxy,
  STAGED,
  untilRestartShows,
  WINDOW,
} from '../../support/clickhouse.js';
import { effort } from '../../support/effort.js';
import { readLines } from '../../support/folders.js';
import { failure, finish, schedulerAt, start } from '../../support/jobs.js';
import { clickHouse, describeWith, clickHouseSql as sql, uniqueName } from '../../support/services.js';

const SMALL_WINDOW = `${PLAIN} SETTINGS non_replicated_deduplication_window = 2`;
const numbersIn = async (table) => (await sql(`SELECT toInt32(n) AS n FROM ${table} ORDER BY n`)).map(({ n }) => n);
const range = (count) => numbered(count).map(({ n }) => n);

async function runMends({ message }) {
  for (const [, statements] of message.matchAll(/mend it with: (.*)/gi))
    for (const statement of statements.split('; ')) await sql(statement);
}

/** The server, as if its answers had these parts replaced. */
const editing = (from, to) =>
  proxy(async (_, pass) => {
    const [status, body] = await pass();
    return [status, body.replace(from, to)];
  });

describeWith('clickhouse', 'a table that would take a repeated insert twice', () => {
  test.each([
    [PLAIN, 'non_replicated_deduplication_window = 0'],
    [`${PLAIN} PARTITION BY n SETTINGS non_replicated_deduplication_window = 5`, 'window = 5'],
    ['Memory', 'is a Memory table'],
    ['Log', 'is a Log table'],
  ])('%s is refused before any commit, and the statement mends it', async (engine, part) => {
    const table = await newTable('n Int64', engine);
    await sql(`INSERT INTO ${table} SELECT 3`);
    const { at, job } = await copying(numbered(3), table);
    const error = await errorOf(finish(job()));
    expect(error).toMatchObject(failure('SINK_FAILED', part));
    expect([namesIn(at('checkpoint/commits')), await countOf(table)]).toEqual([[], 1]);
    await runMends(error);
    await crashAndResume(job);
    expect(await numbersIn(table)).toEqual(range(4));
  });

  test('a Memory table gets no statements that would cut off a view, or compute its rows anew', async () => {
    const [read, filling] = [await newTable('n Int64', 'Memory'), await newTable()];
    await addView(read, await newTable());
    await sql(`CREATE MATERIALIZED VIEW ${uniqueName()} ENGINE = Memory AS SELECT n FROM ${filling}`);
    for (const table of [read, filling, await newTable('n Int64, seen DateTime MATERIALIZED now()', 'Memory')]) {
      const { message } = await errorOf(finish((await copying(numbered(1), table)).job()));
      expect(message).toMatch(/is a Memory table.*Replace it with a MergeTree/);
      expect(message).not.toContain('RENAME');
    }
  });

  test('a Buffer is refused, and gets the rows with atLeastOnce', async () => {
    const table = await newTable('n Int64', `Buffer(default, ${await newTable()}, 1, 9, 99, 9, 99, 999, 9999)`);
    const { job } = await copying(numbered(2), table);
    await expect(finish(job())).rejects.toMatchObject(failure('SINK_FAILED', /is a Buffer table.*atLeastOnce/s));
    expect((await finish(job({ atLeastOnce: true }))).warnings).toEqual([]);
    expect(await countOf(table)).toBe(2);
  });

  test("a view's table without a window is refused however it is reached, and with one gets its rows once", async () => {
    const [table, both, inner] = [await newTable('n Int64', 'Null'), await newTable('n Int64', PLAIN), uniqueName()];
    for (const value of ['n', 'n + 3']) await addView(table, both, value);
    await sql(`CREATE MATERIALIZED VIEW ${inner} ENGINE = ${PLAIN} AS SELECT n FROM ${both}`);
    const { job } = await copying(numbered(3), table);
    const error = await errorOf(finish(job()));
    expect(error.message.match(/ALTER TABLE/g)).toHaveLength(2);
    await runMends(error);
    await crashAndResume(job);
    expect([await numbersIn(both), await numbersIn(inner)]).toEqual([range(6), range(6)]);
  });

  test('a table without a window is refused when a view starts to fill it while the query runs', async () => {
    const [table, late] = [await newTable(), await newTable('n Int64', PLAIN)];
    const { job, add } = await copying(numbered(1), table);
    const { query } = await start(job({ trigger: 20 }));
    onTestFinished(() => query.stop());
    await query.processAllAvailable();
    await addView(table, late);
    add(numbered(1, 1));
    await sql(alterIn((await errorOf(query.awaitTermination())).message));
    expect(await countOf(table)).toBe(1);
    await finish(job());
    expect([await numbersIn(table), await numbersIn(late)]).toEqual([[0, 1], [1]]);
  });

  test("a view's table that the user may not see is refused", async () => {
    const [table, hidden] = [await newTable(), await newTable()];
    await addView(table, hidden);
    const { url } = await proxy(({ text }, pass) =>
      text.includes(`name = '${hidden}'`) ? [200, '{"data":[]}'] : pass(),
    );
    const grant = `GRANT SHOW TABLES ON \`default\`.\`${hidden}\` TO \`millrace\``;
    await expect(finish((await copying(numbered(1), table)).job({ url }))).rejects.toMatchObject(
      failure('SINK_FAILED', grant),
    );
  });

  test('a table that is partitioned by the time of the insert is refused, unless the rows bring that', async () => {
    const columns = 'n Int64, seen DateTime DEFAULT now(), day Date MATERIALIZED toDate(seen)';
    const table = await newTable(columns, `${PLAIN} PARTITION BY day ${WINDOW}`);
    await expect(finish((await copying(numbered(1), table)).job())).rejects.toMatchObject(
      failure('SINK_FAILED', 'follows from `seen`'),
    );
    const { at, job } = await copying([{ seen: '2024-01-31' }, { seen: null }], table, { seen: t.string().nullable() });
    await finish(job());
    expect(await countOf(table)).toBe(1);
    expect(readLines(at('rejected'))).toMatchObject([{ reason: expect.stringContaining('another partition') }]);
  });

  test("a view's table that is partitioned by the time of the insert is refused, unless the view gives that", async () => {
    const daily = await newTable(
      'n Int64, seen DateTime DEFAULT now()',
      `${PLAIN} PARTITION BY toDate(seen) ${WINDOW}`,
    );
    const [lacking, giving] = [await newTable(), await newTable()];
    await addView(lacking, daily);
    await addView(giving, daily, 'toDateTime(0) AS seen, n');
    await expect(finish((await copying(numbered(1), lacking)).job())).rejects.toMatchObject(
      failure('SINK_FAILED', 'follows from `seen`'),
    );
    await finish((await copying(numbered(1), giving)).job());
    expect(await countOf(daily)).toBe(1);
  });

  test('a server that knows no token is refused, and with atLeastOnce must not go by content', async () => {
    const { url, inserts } = await editing('"insert_deduplication_token"', '"async_insert"');
    const table = await newTable();
    const { job, add } = await copying(numbered(1), table);
    await expect(finish(job({ url }))).rejects.toMatchObject(failure('SINK_FAILED', 'older than 22.2'));
    await runMends(await errorOf(finish(job({ url, atLeastOnce: true }))));
    await finish(job({ url, atLeastOnce: true }));
    add(numbered(1));
    await finish(job({ url, atLeastOnce: true }));
    expect(inserts().map(({ settings }) => settings.insert_deduplication_token)).toEqual([undefined, undefined]);
    expect(await countOf(table)).toBe(2);
  });
});

describeWith('clickhouse', 'an insert in doubt', () => {
  const outrun = async (table) => {
    for (const n of [3, 4, 5]) await sql(`INSERT INTO ${table} SELECT ${n}`);
  };
  const noteIn = ({ message }) => message.match(/rename (.*) to (.*)\. If/).slice(1);

  test.each([
    ['was inserted', true, (note, name) => renameSync(note, join(dirname(note), name))],
    ['was not', false, (note) => rmSync(note)],
  ])(
    'an insert in doubt stops the query once other writers have outrun the window, with a way on if it %s',
    async (_, passes, mend) => {
      const table = await newTable('n Int64', SMALL_WINDOW);
      const { url } = await proxy(async ({ isInsert }, pass) => {
        if (!isInsert) return pass();
        if (passes) await pass();
        await outrun(table);
      });
      const { at, job } = await copying(numbered(3), table);
      await expect(finish(job({ url }))).rejects.toMatchObject(failure('SINK_FAILED', '{"n":0} and {"n":2}'));
      // A wider window does not bring the token back.
      await sql(`ALTER TABLE ${table} MODIFY SETTING non_replicated_deduplication_window = 1000`);
      mend(...noteIn(await errorOf(finish(job()))));
      await finish(job());
      expect([await numbersIn(table), namesIn(at(STAGED))]).toEqual([range(6), []]);
    },
  );

  test.each([
    ['is sent again after a year, if the table has taken few parts', true, 365 * 24, undefined],
    ['is sent again within an hour, if the user may not count parts', false, 0.9, undefined],
    ['stops the query after an hour, if the user may not count parts', false, 1.1, 'SINK_FAILED'],
  ])('%s', async (_, mayCount, hours, code) => {
    const denial = [403, 'Code: 497. DB::Exception: Not enough privileges. (ACCESS_DENIED)'];
    const { url } = await proxy(({ text }, pass) => (mayCount || !text.includes('system.parts') ? pass() : denial));
    const table = await newTable();
    const { job } = await copying(numbered(3), table);
    await expect(finish(job({ url }), dyingAfterInsert())).rejects.toThrow('power cut');
    await outrun(table);
    const scheduler = schedulerAt(() => Date.now() + hours * 3_600_000);
    expect((await finish(job({ url }), { scheduler }).catch((error) => error)).code).toBe(code);
    expect(await numbersIn(table)).toEqual(range(6));
  });

  test.each([
    ['its token but not its part', true],
    ['both', false],
  ])('an insert in doubt arrives once, if its server was killed and has kept %s', async (_, losesPart) => {
    const [server, table] = [await clickHouse(), await newTable()];
    await untilRestartShows();
    const { job } = await copying(numbered(3), table);
    await expect(finish(job(), dyingAfterInsert())).rejects.toThrow('power cut');
    const [{ path }] = await sql(`SELECT path FROM system.parts WHERE table = '${table}'`);
    await server.kill();
    if (losesPart) rmSync(path, { recursive: true });
    await server.start();
    await finish(job());
    expect(await numbersIn(table)).toEqual(range(3));
  });

  test('an insert in doubt is not cut into parts for a constraint that came after it was inserted', async () => {
    const table = await newTable();
    const { job } = await copying(numbered(3), table);
    await expect(finish(job(), dyingAfterInsert())).rejects.toThrow('power cut');
    await sql(`ALTER TABLE ${table} ADD CONSTRAINT small CHECK n < 2`);
    await expect(finish(job())).rejects.toMatchObject(failure('SINK_FAILED', 'was cut short'));
    expect(await numbersIn(table)).toEqual(range(3));
  });
});

describeWith('clickhouse', 'an insert that is refused after the commit', () => {
  const rejectedIn = (at) => readLines(at('rejected')).map(({ kind, values }) => `${kind} ${values.n}`);

  test.each([
    ['a constraint', 'n Int64, CONSTRAINT c CHECK n NOT IN (2, 7)', 'Constraint `c`'],
    ['a default', 'n Int64, m Int64 DEFAULT intDiv(1, (n - 2) * (n - 7))', 'Division by zero'],
  ])('an insert refused by %s is narrowed to its rows, which are rejected', async (_, columns, part) => {
    const [table, copy] = [await newTable(columns, `${PLAIN} PARTITION BY n % 2 ${WINDOW}`), await newTable()];
    await addView(table, copy);
    const { at, job } = await copying(numbered(9), table);
    expect((await finish(job())).warnings).toEqual([expect.stringContaining(part)]);
    const good = [0, 1, 3, 4, 5, 6, 8];
    expect([await numbersIn(table), await numbersIn(copy)]).toEqual([good, good]);
    expect([rejectedIn(at), namesIn(at(STAGED))]).toEqual([['refused 2', 'refused 7'], []]);
  });

  test('an insert refused by an index is not split, since some of its partitions may be written', async () => {
    const columns = 'n Int64, half Int64 DEFAULT intDiv(n, 2), INDEX i intDiv(1, n - 2) TYPE minmax';
    const table = await newTable(columns, `${PLAIN} PARTITION BY n ${WINDOW}`);
    const { job } = await copying(numbered(4), table);
    await expect(finish(job())).rejects.toMatchObject(failure('SINK_FAILED', 'Division by zero'));
    await sql(`ALTER TABLE ${table} DROP INDEX i`);
    await finish(job());
    expect(await numbersIn(table)).toEqual(range(4));
  });

  test('an insert refused by the engine, for a sign that a default gives, is not split', async () => {
    const engine = `CollapsingMergeTree(sign) PARTITION BY n ORDER BY n ${WINDOW}`;
    const table = await newTable('n Int64, state Int8 DEFAULT n != 3, sign Int8 DEFAULT state', engine);
    const { job } = await copying(numbered(4), table);
    await expect(finish(job())).rejects.toMatchObject(failure('SINK_FAILED', 'Sign = 0'));
    await sql(`ALTER TABLE ${table} MODIFY COLUMN state DEFAULT 1`);
    await finish(job());
    expect(await numbersIn(table)).toEqual(range(4));
  });

  test.each([
    ['CollapsingMergeTree(`a mark`)', 'Int8', [1, -1, 1, 0]],
    ['ReplacingMergeTree(n, `a mark`)', 'UInt8', [0, 1, 0, 2]],
  ])('a row with a wrong sign or flag for a %s is rejected before the insert', async (engine, type, marks) => {
    const table = await newTable(`n UInt8, \`a mark\` ${type}`, `${engine} PARTITION BY n ORDER BY n ${WINDOW}`);
    const rows = marks.map((mark, n) => ({ n, 'a mark': mark }));
    const { at, job } = await copying(rows, table, { n: t.int(), 'a mark': t.int() });
    await finish(job());
    expect([await numbersIn(table), rejectedIn(at)]).toEqual([range(3), ['refused 3']]);
  });

  test('a split insert loses and doubles nothing, wherever a crash comes and though the constraint then goes', async () => {
    const { disk } = realEnvironment;
    for (let last = 0; ; last += effort(3, 1)) {
      const table = await newTable('n Int64, CONSTRAINT c CHECK n != 2', SMALL_WINDOW);
      const { at, job } = await copying(numbered(4), table);
      let steps = 0;
      const rename = (old, path) =>
        /\.(sent|done|replaced)$|refused-/.test(path) && steps++ === last
          ? Promise.reject(new Error('power cut'))
          : disk.rename(old, path);
      const error = await finish(job(), { disk: { ...disk, rename } }).catch((error) => error);
      if (steps <= last) return expect(last).toBeGreaterThan(10);
      expect(error.message).toContain('power cut');
      await sql(`ALTER TABLE ${table} DROP CONSTRAINT c`);
      await finish(job());
      const rejected = readLines(at('rejected')).map(({ values }) => values.n);
      expect([...(await numbersIn(table)), ...rejected].sort()).toEqual(range(4));
    }
  });

  test('an insert refused for its size by a proxy goes in by parts', async () => {
    const { url } = await proxy(({ isInsert, text }, pass) =>
      isInsert && text.length > 200 ? [413, '<html>'] : pass(),
    );
    const rows = numbered(20).map(({ n }) => ({ n, s: 'x'.repeat(n === 5 ? 200 : 9) }));
    const table = await newTable('n Int64, s String');
    const { at, job } = await copying(rows, table, { n: t.int(), s: t.string() });
    await finish(job({ url }));
    expect([await numbersIn(table), rejectedIn(at)]).toEqual([range(20).filter((n) => n !== 5), ['refused 5']]);
  });

  test('an insert refused for its partitions goes in by whole partitions, with the rows of each in order', async () => {
    const columns = 'n Int64, ts DateTime, day Date MATERIALIZED toDate(ts)';
    const table = await newTable(columns, `${PLAIN} PARTITION BY day ${WINDOW}`);
    const rows = numbered(1095).map(({ n }) => ({ n, ts: 1.7e12 + (n % 365) * 86_400_000 }));
    const [{ job }, { url, inserts }] = [await copying(rows, table, { n: t.int(), ts: t.timestamp() }), await proxy()];
    await finish(job({ url }));
    expect(inserts()).toHaveLength(1 + 4);
    const stored = await sql(`SELECT toInt32(n) AS n FROM ${table} ORDER BY _part_offset, day`);
    expect(stored).toEqual(numbered(1095));
  });

  test.each([
    ['with windows', WINDOW, false],
    ['without them', '', true],
  ])("for the partitions of a view's table goes in whole and once, %s", async (_, window, atLeastOnce) => {
    const table = await newTable('n Int64', `${PLAIN} ${window}`);
    const daily = await newTable('n Int64', `${PLAIN} PARTITION BY n ${window}`);
    await addView(table, daily);
    await finish((await copying(numbered(101), table)).job({ atLeastOnce }));
    expect([await numbersIn(table), await numbersIn(daily)]).toEqual([range(101), range(101)]);
  });
});
