// A script's state is found by the texts of its expressions, so those are part of the stored format.
import { expect, test } from 'vitest';
import { save, scratch } from '../support/folders.js';
import { filesOf, record, recordingsOf, unpack } from '../support/recordings.js';
import { runScript } from '../support/sql.js';

const TABLE = `SET 'table.local-time-zone' = 'Asia/Tokyo';
  CREATE TABLE s (id STRING, price DECIMAL(5, 2), ms BIGINT, ts AS CAST(TO_TIMESTAMP_LTZ(ms, 3) AS TIMESTAMP(3)), pt AS PROCTIME(),
    WATERMARK FOR ts AS ts - INTERVAL '5' SECOND)
  WITH ('connector' = 'filesystem', 'path' = 'in', 'format' = 'csv', 'source.monitor-interval' = '1s');`;
const first = (over, from = 's') =>
  `SELECT id, ms FROM (SELECT *, ROW_NUMBER() OVER (${over}) rn FROM ${from}) WHERE rn = 1`;
const HOP = "TABLE(HOP(TABLE s, DESCRIPTOR(ts), INTERVAL '10' SECOND, INTERVAL '20' SECOND))";

const queries = {
  distinct: "SELECT DISTINCT UPPER(id) || '!', price * 2 FROM s",
  'first by time': first('PARTITION BY id, price ORDER BY ts'),
  best: first('PARTITION BY LOWER(id) ORDER BY -price DESC, pt DESC'),
  'first in a window': first('PARTITION BY id, window_start, window_end ORDER BY ts', HOP),
  lag: 'SELECT ms, LAG(price, 2, 0) OVER (PARTITION BY id ORDER BY ts), LAG(ms) OVER (ORDER BY ts) FROM s',
  windows: `SELECT id, window_end, COUNT(*), AVG(price + 1) FROM ${HOP} GROUP BY id, window_start, window_end`,
  sessions: "SELECT id, MAX(ms) FROM s GROUP BY id, SESSION(ts, INTERVAL '7' SECOND)",
};

async function run(at, name, part, trigger) {
  const lines = Array.from({ length: 8 }, (_, i) => 8 * part + i).map(
    (n) => `${'abc'[(n * n + part) % 3]},${(n % 5) + part}.25,${1.7e12 + 2000 * n}\n`,
  );
  save(at(`in/${part}.csv`), lines.join(''));
  return (await runScript(TABLE + queries[name], at(), { trigger, checkpoint: at('checkpoint') })).rows;
}

test.each(recordingsOf('stored-sql'))('$file: $name', async ({ name, files, result }) => {
  expect(result.length).toBeGreaterThan(1);
  expect(await run(unpack(files), name, 1, 'drain')).toEqual(result);
});

test.runIf(process.env.RECORD)('records this format', async () => {
  const made = [];
  for (const name of Object.keys(queries)) {
    const at = scratch();
    await run(at, name, 0, 'availableNow');
    made.push({ name, files: filesOf(at), result: await run(at, name, 1, 'drain') });
  }
  record('stored-sql', made);
});
