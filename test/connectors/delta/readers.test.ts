import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { commitName } from '../../../src/connectors/delta/log/files.js';
import { READERS, skipsPython, snapshotOf, withDeltalake } from '../../support/delta.js';
import { scratch } from '../../support/folders.js';
import { byNumber, FILTERS, writeAwkwardTables } from './awkward-tables.js';
import { strayFiles } from './logs.js';
import { openOwner, range } from './owners.js';

function expectRows(found, expected, label) {
  expect(Object.keys(found)).toEqual(READERS);
  for (const reader of READERS) expect.soft(byNumber(found[reader]), `${label}, by ${reader}`).toEqual(expected);
}

describe.skipIf(skipsPython)('deltalake, pyarrow, Polars and DuckDB', () => {
  test('read every type, odd partition values and an added column, and skip no file that they need', async () => {
    const at = scratch();
    const tables = await writeAwkwardTables(at);
    // The checkpoint is then all that they have of these commits.
    for (const version of range(0, (await snapshotOf(at('old'))).checkpointVersion))
      rmSync(at(`old/${commitName(version)}`));
    const queries = [...Object.keys(tables).map((table) => [table, 'true', () => true]), ...FILTERS];
    const found = withDeltalake(
      at(),
      `result = [read(*query) for query in ${JSON.stringify(queries.map((query) => query.slice(0, 2)))}]`,
    );
    for (const [i, [table, where, keeps]] of queries.entries())
      expectRows(found[i], tables[table].filter(keeps), `${table} where ${where}`);
  });

  test('read a table in which we and deltalake take turns to append, compact, delete and write checkpoints', async () => {
    const at = scratch();
    const types = { n: 'int', usr: 'string' };
    const rowsOf = (from, to) => range(from, to).map((n) => ({ n, usr: n % 2 ? 'a b/é' : null }));
    const first = await openOwner(at('t'), { types, options: { partitionBy: 'usr' } });
    for (const row of rowsOf(0, 20)) await first.append([row]);
    await first.settle();
    const receipt = await first.stage(rowsOf(20, 22));
    withDeltalake(
      at(),
      `
write_deltalake('t', pa.Table.from_pylist([{'n': 100, 'usr': 'a b/é'}]), mode='append')
DeltaTable('t').delete('n = 0')
DeltaTable('t').optimize.compact()
DeltaTable('t').alter.set_table_properties({'delta.checkpointInterval': '10', 'delta.logRetentionDuration': 'interval 0 seconds'})
DeltaTable('t').create_checkpoint()
DeltaTable('t').cleanup_metadata()
DeltaTable('t').vacuum(retention_hours=0, dry_run=False, enforce_retention_duration=False, full=True)`,
    );
    const second = await openOwner(at('t'), { types, receipt });
    for (const row of rowsOf(22, 40)) await second.append([row]);
    await second.settle();
    const { rows, version } = withDeltalake(
      at(),
      `result = {'rows': read('t'), 'version': DeltaTable('t').transaction_version('${receipt.appId}')}`,
    );
    expectRows(rows, [...rowsOf(1, 40), { n: 100, usr: 'a b/é' }], 'after both');
    expect([version, second.warnings, await strayFiles(at('t'))]).toEqual([second.receipt.batch, [], []]);
  });

  test('read what we append to a table that deltalake made, with its types, its order and its features', async () => {
    const at = scratch();
    withDeltalake(
      at(),
      `
schema = pa.schema([
    ('Site', pa.int16()), ('tags', pa.list_(pa.string())), ('tmp', pa.float32()), pa.field('n', pa.int32(), nullable=False),
    ('seen', pa.timestamp('us')), ('price', pa.decimal128(5, 2)), ('raw', pa.binary()), ('level', pa.int8())])
properties = {'delta.appendOnly': 'true', 'delta.enableChangeDataFeed': 'true', 'delta.checkpointInterval': '5'}
write_deltalake('t', pa.Table.from_pylist([{'Site': 1, 'tags': ['x'], 'n': -1}], schema), partition_by=['Site'], configuration=properties)`,
    );
    const types = {
      n: 'double',
      site: 'int',
      tmp: 'double',
      seen: 'timestamp',
      price: 'double',
      raw: 'string',
      level: 'int',
    };
    const owner = await openOwner(at('t'), { types });
    for (const n of range(0, 10))
      await owner.append([{ n, site: 1, tmp: 0.5, seen: 1000.5, price: 1.5, raw: 'A', level: -n - 1 }, { site: 2 }]);
    await owner.settle();
    const { rows, changes } = withDeltalake(
      at(),
      "result = {'rows': read('t'), 'changes': pa.table(DeltaTable('t').load_cdf(starting_version=1).read_all()).num_rows}",
    );
    const theirs = { Site: 1, tags: ['x'], tmp: null, n: -1, seen: null, price: null, raw: null, level: null };
    const ours = { Site: 1, tags: null, tmp: 0.5, seen: '1970-01-01T00:00:01.000500', price: '1.50', raw: '41' };
    expectRows(rows, [theirs, ...range(0, 10).map((n) => ({ ...ours, n, level: -n - 1 }))], 'their table');
    expect([changes, owner.rejects.length, owner.warnings]).toEqual([10, 10, []]);
    expect((await snapshotOf(at('t'))).files.size).toBeLessThan(5);
  });
});
