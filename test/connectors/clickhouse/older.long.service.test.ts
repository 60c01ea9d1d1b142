import { beforeAll, describe, expect, test } from 'vitest';
import {
  addView,
  alterIn,
  copying,
  countOf,
  crashAndResume,
  errorOf,
  newTable,
  numbered,
  PLAIN,
  WINDOW,
} from '../../support/clickhouse.js';
import { expectEqualOrRejected } from '../../support/clickhouse-values.js';
import { readLines } from '../../support/folders.js';
import { failure, finish } from '../../support/jobs.js';
import { describeWith, clickHouseSql as sql, uniqueName, useClickHouse } from '../../support/services.js';

describeWith('clickhouse', 'older engines', () => {
  describe.each(['23.10', '24.8'])('ClickHouse %s', (version) => {
    beforeAll(() => useClickHouse(version), 900_000);

    test('any value reads back equal, or its row is rejected', async () => {
      const seed = Number(process.env.SEED ?? 1);
      const totals = await expectEqualOrRejected({ seed, rows: 1500, nestedTypes: 20, isRecent: false });
      expect(totals.stored).toBeGreaterThan(totals.rejected / 3);
    });

    test('a chain of views gets each row once, through a crash', async () => {
      const [table, second, inner] = [
        await newTable(),
        await newTable('n Int64', `${PLAIN} PARTITION BY n % 3 ${WINDOW}`),
        uniqueName(),
      ];
      await addView(table, second, 'arrayJoin([n, n + 1])');
      await sql(`CREATE MATERIALIZED VIEW ${inner} ENGINE = ${PLAIN} AS SELECT n FROM ${second}`);
      const { job } = await copying(numbered(5), table);
      await sql(alterIn((await errorOf(finish(job()))).message));
      await crashAndResume(job);
      expect([await countOf(table), await countOf(second), await countOf(inner)]).toEqual([5, 10, 10]);
    });

    test('two views into one table lose no row', async () => {
      const [table, both] = [await newTable(), await newTable()];
      for (const value of ['n', 'n + 10']) await addView(table, both, value);
      const { job } = await copying(numbered(3), table);
      if (version === '24.8') await crashAndResume(job);
      else {
        await expect(finish(job())).rejects.toMatchObject(failure('SINK_FAILED', 'before 24.7'));
        const error = await errorOf(finish(job({ atLeastOnce: true })));
        expect(error).toMatchObject(failure('SINK_FAILED', 'would lose rows'));
        await sql(alterIn(error.message));
        await finish(job({ atLeastOnce: true }));
      }
      expect([await countOf(table), await countOf(both)]).toEqual([3, 6]);
    });

    test('a table that asks for asynchronous inserts is refused, and the ALTER mends it', async () => {
      const table = await newTable('n Int64', `${PLAIN} ${WINDOW}, async_insert = 1`);
      const { job } = await copying(numbered(3), table);
      const error = await errorOf(finish(job()));
      expect(error).toMatchObject(failure('SINK_FAILED', 'has async_insert = 1'));
      await sql(alterIn(error.message));
      await crashAndResume(job);
      expect(await countOf(table)).toBe(3);
    });

    test('a backfill over many partitions goes in, but for the row that a constraint refuses', async () => {
      const table = await newTable('n Int64, CONSTRAINT c CHECK n != 0', `${PLAIN} PARTITION BY n % 150 ${WINDOW}`);
      const { at, job } = await copying(numbered(200), table);
      await finish(job());
      expect(await countOf(table)).toBe(199);
      expect(readLines(at('rejected'))).toMatchObject([{ kind: 'refused', values: { n: 0 } }]);
    });
  });
});
