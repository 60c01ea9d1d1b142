import { readFileSync, renameSync, rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { checkReadable, checkWritable } from '../../../src/connectors/delta/log/features.js';
import { checkpointName, commitName } from '../../../src/connectors/delta/log/files.js';
import { partitionValuesOf } from '../../../src/connectors/delta/log/partition-values.js';
import { decodePath, encodePath } from '../../../src/connectors/delta/log/paths.js';
import { skipsPython, snapshotOf, withDeltalake } from '../../support/delta.js';
import { save, scratch } from '../../support/folders.js';
import { column, logOf, tableStart } from './logs.js';

const add = (path, more = {}) => ({ add: { path, partitionValues: {}, size: 1, dataChange: true, ...more } });
const remove = (path, more = {}) => ({ remove: { path, deletionTimestamp: 5, dataChange: true, ...more } });
const start = tableStart([column('n', 'long')]);

test('a snapshot has the files and transactions of its version', async () => {
  const txn = (version) => ({ txn: { appId: 'app', version, lastUpdated: null } });
  const at = scratch(
    logOf(start, [add('a%20b'), add('c'), txn(1), { cdc: { path: 'x' } }], [remove('a b'), add('d'), txn(2)]),
  );
  const [latest, earlier] = [await snapshotOf(at()), await snapshotOf(at(), 1)];
  expect([latest.version, [...latest.files.keys()], [...latest.tombstones.keys()]]).toEqual([2, ['c', 'd'], ['a b']]);
  expect([[...earlier.files.keys()], earlier.txns.get('app')]).toEqual([['a b', 'c'], { appId: 'app', version: 1 }]);
  await expect(snapshotOf(at(), 3)).rejects.toMatchObject({ code: 'INPUT_GONE' });
  expect(await snapshotOf(at('other'))).toBeUndefined();
});

test('a file that is added with a deletion vector stays live, and only a reader refuses it', async () => {
  const deletionVector = { storageType: 'u', pathOrInlineDv: 'ab', offset: 1, sizeInBytes: 3, cardinality: 1 };
  const snapshot = await snapshotOf(scratch(logOf(start, [add('a')], [add('a', { deletionVector }), remove('a')]))());
  expect(snapshot.files.get('a').deletionVector).toEqual(deletionVector);
  expect(() => checkReadable(snapshot)).toThrow('uses the feature "deletionVectors"');
  expect(() => checkWritable(snapshot)).not.toThrow();
});

test.each([
  ['a gap', (at) => rmSync(at(commitName(1))), /00001\.json is missing/],
  ['a torn commit', (at) => save(at(commitName(2)), '{"add":{"pa'), /00002\.json is damaged/],
  ['an add without a path', (at) => save(at(commitName(2)), '{"add":{}}'), /"add" is incomplete/],
])('a log with %s is refused', async (_, damage, message) => {
  const at = scratch(logOf(start, [add('a')], [add('b')]));
  damage(at);
  await expect(snapshotOf(at())).rejects.toThrow(message);
});

test('a checkpoint that is damaged or lacks a part is passed over while the commits are there', async () => {
  const at = scratch({ ...logOf(start, [add('a')], [add('b')]), [checkpointName(1)]: 'PAR1' });
  save(at(checkpointName(2).replace('.parquet', '.0000000001.0000000002.parquet')), '');
  expect([...(await snapshotOf(at())).files.keys()]).toEqual(['a', 'b']);
});

const withFeatures = (readerFeatures, writerFeatures) => ({
  protocol: { minReaderVersion: 3, minWriterVersion: 7, readerFeatures, writerFeatures },
});
const ruled = (metadata) => [{ ...column('n', 'long'), metadata }];

test.each([
  ['"v2Checkpoint"', true, [column('n', 'long')], withFeatures(['v2Checkpoint'], ['v2Checkpoint'])],
  ['"rowTracking", "newer"', false, [column('n', 'long')], withFeatures([], ['appendOnly', 'rowTracking', 'newer'])],
  ['reader version 4', true, [column('n', 'long')], { protocol: { minReaderVersion: 4, minWriterVersion: 7 } }],
  ['writer version 8', false, [column('n', 'long')], { protocol: { minReaderVersion: 1, minWriterVersion: 8 } }],
  ['"columnMapping"', true, [column('n', 'long')], { configuration: { 'delta.columnMapping.mode': 'name' } }],
  ['the constraint "c"', false, [column('n', 'long')], { configuration: { 'delta.constraints.c': 'n > 0' } }],
  ['"generatedColumns", for the column "n"', false, ruled({ 'delta.generationExpression': '1' }), {}],
  ['"identityColumns"', false, ruled({ 'delta.identity.start': 0 }), {}],
  ['"invariants"', false, [column('s', { type: 'struct', fields: ruled({ 'delta.invariants': '{}' }) })], {}],
])('a table is refused by name: %s', async (name, isUnreadable, fields, options) => {
  const snapshot = await snapshotOf(scratch(logOf(tableStart(fields, options)))());
  expect(() => checkWritable(snapshot)).toThrow(name);
  if (isUnreadable) expect(() => checkReadable(snapshot)).toThrow(name);
  else expect(() => checkReadable(snapshot)).not.toThrow();
});

test('a path is a URI', () => {
  expect(encodePath('usr=a%20b é+/x.parquet')).toBe('usr=a%2520b%20%C3%A9%2B/x.parquet');
  expect(decodePath('usr=a%2520b%20%C3%A9+100%/x.parquet')).toBe('usr=a%20b é+100%/x.parquet');
});

describe.skipIf(skipsPython)('a table that deltalake wrote', () => {
  test('is read from its checkpoint, in one part or in several', async () => {
    const at = scratch();
    withDeltalake(
      at(),
      `
import pyarrow.parquet as pq
when = datetime.datetime(2024, 1, 31, 1, 2, 3, 500, datetime.timezone.utc)
for n in range(3):
    rows = pa.table({'n': [n, n], 's': ['a b/é', None], 'ts': [when, when], 'x': [1e21, -math.inf]})
    commit = deltalake.CommitProperties(app_transactions=[deltalake.Transaction('app', n)])
    write_deltalake('t', rows, mode='append', partition_by=['s', 'ts', 'x'], commit_properties=commit)
DeltaTable('t').optimize.compact()
DeltaTable('t').create_checkpoint()
whole = pq.read_table('t/${checkpointName(3)}')
pq.write_table(whole[:4], 'part1', row_group_size=3, compression='zstd')
pq.write_table(whole[4:], 'part2')`,
    );
    for (const version of [0, 1, 2]) rmSync(at(`t/${commitName(version)}`));
    const snapshot = await snapshotOf(at('t'));
    expect([snapshot.checkpointVersion, snapshot.tombstones.size, snapshot.txns.get('app').version]).toEqual([3, 6, 2]);
    for (const [name, { size }] of snapshot.files) expect(readFileSync(at(`t/${name}`))).toHaveLength(size);
    const values = [...snapshot.files.values()].map((file) =>
      partitionValuesOf(snapshot, file).map(({ text }) => text),
    );
    expect(values.sort()).toEqual([
      [null, '2024-01-31T01:02:03.000500Z', '-Infinity'],
      ['a b/é', '2024-01-31T01:02:03.000500Z', '1e+21'],
    ]);

    rmSync(at(`t/${checkpointName(3)}`));
    for (const part of [1, 2])
      renameSync(at(`part${part}`), at(`t/${checkpointName(3).replace('parquet', `000000000${part}.0000000002.$&`)}`));
    expect(await snapshotOf(at('t'))).toEqual(snapshot);
  });
});
