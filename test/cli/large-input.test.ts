// Input that is large enough for threads, shared buffers and lookups in order of hash.
import { expect, test } from 'vitest';
import { cli } from '../support/cli.js';
import { duckdb, literal } from '../support/duckdb.js';
import { jsonLines, scratch } from '../support/folders.js';

const START = Date.UTC(2024, 0, 1);
const ROWS = 400_000;
const mixed = (n) => (Math.imul(n ^ (n >>> 7), 0x9e3779b1) >>> 8) % 1_000_003;

function rowsOf(disorder) {
  const rows = Array.from({ length: ROWS }, (_, n) => ({
    ts: new Date(START + n).toISOString(),
    id: `device ${mixed(n) % 90_000}`,
    value: n % 997 ? mixed(n + ROWS) % 3 : null,
    n,
  }));
  return rows.sort((a, b) => a.n + (mixed(a.n) % disorder) - b.n - (mixed(b.n) % disorder));
}

const LAG = (input) => `SELECT n, id FROM ${input} WINDOW device AS (PARTITION BY id ORDER BY n)
  QUALIFY value IS DISTINCT FROM lag(value) OVER device OR row_number() OVER device = 1`;
const FIRST = (input) => `SELECT min(n), id FROM ${input} GROUP BY id`;

test.each([
  ['changes --value value', 1, LAG],
  ['changes --value value --watermark 1s --drain', 5000, LAG],
  ['dedup --within 1h --state-store disk', 5000, FIRST],
])('millrace %s keeps the rows that DuckDB does', async (command, disorder, query) => {
  const at = scratch({ 'in/a.jsonl': jsonLines(rowsOf(disorder)) });
  const { status, stderr } = await cli(at(), `${command} in --key id --time ts --batch-rows 100000 --out out`);
  expect(status, stderr).toBe(0);
  const digest = (rows) =>
    duckdb(`SELECT count(*)::INT AS rows, sum(hash(n::BIGINT, id))::TEXT AS sum FROM (${rows}) kept(n, id)`);
  expect(await digest(`SELECT n, id FROM ${literal(at('out/*.parquet'))}`)).toEqual(
    await digest(query(literal(at('in/a.jsonl')))),
  );
});
