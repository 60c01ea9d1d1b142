import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { parquetMetadata, parquetReadObjects } from 'hyparquet';
import { fromFiles, readStream, t, toDelta } from 'millrace';
import { expect, test } from 'vitest';
import { DAY } from '../../../src/base/time.js';
import { checkpointName, commitName } from '../../../src/connectors/delta/log/files.js';
import { Snapshot } from '../../../src/connectors/delta/log/snapshot.js';
import { nextMerge, SMALL_BYTES } from '../../../src/connectors/delta/maintenance/merge-plan.js';
import { SmallFiles } from '../../../src/connectors/delta/maintenance/small-files.js';
import { decodeSpans, SPANS_KEY, tagsOf } from '../../../src/connectors/delta/provenance.js';
import { snapshotOf } from '../../support/delta.js';
import { effort } from '../../support/effort.js';
import { jsonLines, save, scratch, visible } from '../../support/folders.js';
import { finish, nowhere } from '../../support/jobs.js';
import { actionsIn, commitTo, numbersIn, setProperties, strayFiles } from './logs.js';
import { appendEach, hastyDisk, openOwner, pausingDisk, range } from './owners.js';

const liveFiles = async (table) => [...(await snapshotOf(table)).files.values()];

test('after a backlog of 2,000 batches the table has few files, and late batches cost what early ones did', async () => {
  const table = scratch()();
  const calls = { count: 0 };
  const counted = Object.entries(hastyDisk).map(([name, call]) => [
    name,
    async (...given) => {
      const result = await call(...given);
      calls.count += name === 'list' ? result.length : 1;
      return result;
    },
  ]);
  const owner = await openOwner(table, { disk: Object.fromEntries(counted) });
  const costs = [];
  for (const from of [0, 500, 1000, 1500]) {
    calls.count = 0;
    await appendEach(owner, from, from + 500);
    costs.push(calls.count);
  }
  await owner.settle();
  expect((await liveFiles(table)).length).toBeLessThanOrEqual(20);
  expect([await numbersIn(table), await strayFiles(table), owner.warnings]).toEqual([range(0, 2000), [], []]);
  expect(costs[3]).toBeLessThan(1.1 * costs[0]);
});

test('a query that starts on a table gets its rows in order, though older ones were merged later', async () => {
  const table = scratch()();
  const { disk, paused, wake } = pausingDisk('writeNew', /\.merging-/);
  let clock = Date.now();
  const owner = await openOwner(table, { disk, now: () => clock++ });
  await appendEach(owner, 0, 8);
  await paused;
  await appendEach(owner, 8, 10);
  wake();
  await owner.settle();
  const { rows } = await finish(
    readStream(fromFiles(table), { n: t.int() }).writeStream(nowhere, { trigger: 'drain' }),
  );
  expect([(await liveFiles(table)).length, rows.map(({ n }) => n)]).toEqual([3, range(0, 10)]);
});

const RUNS = effort(60, 2000);

test(`${RUNS} runs of one batch each leave few files`, async () => {
  const at = scratch();
  const job = readStream(fromFiles(at('in.jsonl')), { n: t.int() }).writeStream(toDelta(at('out')), {
    trigger: 'availableNow',
  });
  for (let n = 0; n < RUNS; n++) {
    save(at('in.jsonl'), jsonLines([{ n }]), 'a');
    await finish(job, { disk: hastyDisk });
  }
  expect((await liveFiles(at('out'))).length).toBeLessThanOrEqual(effort(8, 16));
  expect([await numbersIn(at('out')), await strayFiles(at('out'))]).toEqual([range(0, RUNS), []]);
});

test('whatever the sizes of the batches, files stay few and rows are seldom rewritten', () => {
  const sizes = fc.array(
    fc.nat(16).map((power) => 2 ** power),
    { minLength: 1, maxLength: 300, size: 'max' },
  );
  const property = fc.property(sizes, (pattern) => {
    const files = [];
    let [added, rewritten] = [0, 0];
    for (let batch = 0; batch < 2000; batch++) {
      const rows = pattern[batch % pattern.length];
      files.push({ rows, add: { size: rows } });
      added += rows;
      for (let merge = nextMerge(files, 8, 50); merge; merge = nextMerge(files, 8, 50)) {
        const total = merge.reduce((sum, file) => sum + file.rows, 0);
        files.splice(files.indexOf(merge[0]), merge.length, { rows: total, add: { size: total } });
        rewritten += total;
      }
    }
    expect([files.length <= 24, rewritten / added <= Math.log2(2000)]).toEqual([true, true]);
  });
  fc.assert(property, { numRuns: effort(20, 1000), seed: Number(process.env.SEED ?? 1) });
});

/** Plans the merges for batches that each give `[partition, rows]` pairs. No file is written, and a row is a byte. */
function planMerges(batches) {
  const snapshot = new Snapshot('table');
  snapshot.apply(0, [{ metaData: { schemaString: '{"type":"struct","fields":[]}', partitionColumns: ['p'] } }]);
  const small = new SmallFiles(snapshot, 'app');
  const totals = { mostFiles: 0, added: 0, rewritten: 0 };
  const commit = (p, span, rows, inputs = []) => {
    const path = `p=${p}/part-0000000000-${snapshot.version}.parquet`;
    const add = {
      path,
      partitionValues: { p },
      size: rows,
      stats: `{"numRecords":${rows}}`,
      tags: tagsOf('app', span),
    };
    const actions = [...inputs.map((input) => ({ remove: input.add })), { add }];
    snapshot.apply(snapshot.version + 1, actions);
    small.follow(actions);
    totals[inputs.length > 0 ? 'rewritten' : 'added'] += rows;
  };
  for (const [batch, files] of batches.entries()) {
    for (const [p, rows] of files) commit(String(p), { first: batch, last: batch }, rows);
    for (let merges = small.takeMerges(8, 32); merges.length > 0; merges = small.takeMerges(8, 32))
      for (const inputs of merges) {
        const rows = inputs.reduce((sum, file) => sum + file.rows, 0);
        commit(inputs[0].add.partitionValues.p, { first: inputs[0].first, last: inputs.at(-1).last }, rows, inputs);
      }
    totals.mostFiles = Math.max(totals.mostFiles, snapshot.files.size);
  }
  return { ...totals, rewrites: totals.rewritten / totals.added, files: [...snapshot.files.values()] };
}

test.each([6, 10])('2,000 batches into each of %i partitions never leave over 50 files', (count) => {
  const batches = range(0, 2000).map((batch) => range(0, count).map((p) => [p, 1 + ((batch * (p + 1)) % 7)]));
  const { mostFiles, rewrites } = planMerges(batches);
  expect(mostFiles).toBeLessThanOrEqual(50);
  expect(rewrites).toBeLessThan(Math.log2(2000));
});

test("the partitions of earlier days do not make today's merge more often", () => {
  const days = (count) => planMerges(range(0, 500 * count).map((batch) => [[Math.floor(batch / 500), 1]]));
  expect(days(10).rewrites).toBe(days(1).rewrites);
});

test('small files are not merged across a large one, whose rows lie between theirs', () => {
  const { files } = planMerges(range(0, 21).map((batch) => [['a', batch === 4 ? SMALL_BYTES : 1]]));
  expect(files.map(({ tags }) => tags['millrace.batches'])).toEqual(['0-0', '1-1', '2-2', '3-3', '4-4', '5-20']);
});

test('a merge changes no data, stays within its partition, and records the batches of its rows in order', async () => {
  const table = scratch()();
  const owner = await openOwner(table, { types: { n: 'int', p: 'string' }, options: { partitionBy: 'p' } });
  for (let batch = 0; batch < 16; batch++) {
    await owner.append([
      { n: batch, p: 'a b' },
      { n: batch, p: null },
      { n: batch, p: 'a b' },
    ]);
    await owner.settle();
  }
  const snapshot = await snapshotOf(table);
  const [{ commitInfo }, ...actions] = actionsIn(table, snapshot.version);
  expect([commitInfo.operation, new Set(actions.map(({ add, remove }) => (add ?? remove).dataChange))]).toEqual([
    'OPTIMIZE',
    new Set([false]),
  ]);
  const [[name, add], ...others] = snapshot.files;
  expect([others.length, add.partitionValues, add.tags['millrace.batches']]).toEqual([1, { p: 'a b' }, '0-15']);
  expect(JSON.parse(add.stats)).toMatchObject({ numRecords: 32, minValues: { n: 0 }, maxValues: { n: 15 } });
  const file = new Uint8Array(readFileSync(join(table, name))).buffer;
  expect((await parquetReadObjects({ file })).map(({ n }) => Number(n))).toEqual(range(0, 16).flatMap((n) => [n, n]));
  const { value } = parquetMetadata(file).key_value_metadata.find(({ key }) => key === SPANS_KEY);
  expect(decodeSpans(value)).toEqual(range(0, 16).map((batch) => ({ first: batch, last: batch, rows: 2 })));
});

test('a damaged file is left out of merges, with a warning', async () => {
  const table = scratch()();
  const owner = await openOwner(table);
  await appendEach(owner, 0, 3);
  const [{ path, size }] = await liveFiles(table);
  writeFileSync(join(table, path), readFileSync(join(table, path)).fill(1, 30, 34));
  await appendEach(owner, 3, 9);
  await owner.settle();
  expect(owner.warnings).toEqual([expect.stringContaining(`${path} is left out of compaction`)]);
  expect([await liveFiles(table), await strayFiles(table)]).toMatchObject([[{ path, size }, {}], []]);
});

test("a checkpoint has the whole table, with every writer's txn", async () => {
  const table = scratch()();
  const owner = await openOwner(table);
  await owner.append([{ n: 0 }]);
  await commitTo(table, [{ txn: { appId: 'spark', version: 7 } }]);
  await appendEach(owner, 1, 110);
  await owner.settle();
  const { version } = JSON.parse(readFileSync(join(table, '_delta_log/_last_checkpoint'), 'utf8'));
  const fromCheckpoint = await snapshotOf(table, version);
  rmSync(join(table, checkpointName(version)));
  const fromCommits = await snapshotOf(table, version);
  for (const [name, add] of fromCommits.files) fromCommits.files.set(name, { ...add, dataChange: false });
  expect({ ...fromCheckpoint }).toEqual({ ...fromCommits, checkpointVersion: version });
  expect([fromCommits.txns.size, fromCommits.tombstones.size > 50]).toEqual([2, true]);
});

test('a table that wants typed statistics in its checkpoints gets none from us', async () => {
  const table = scratch()();
  const owner = await openOwner(table);
  await owner.append([{ n: 0 }]);
  await setProperties(table, { 'delta.checkpointInterval': '2', 'delta.checkpoint.writeStatsAsStruct': 'true' });
  await owner.append([{ n: 1 }]);
  await owner.settle();
  expect([(await snapshotOf(table)).checkpointVersion, owner.warnings]).toEqual([
    -1,
    [expect.stringContaining('writeStatsAsStruct')],
  ]);
});

/** A table that gets a batch a day. */
async function ageing(properties, days) {
  const table = scratch()();
  let time = Date.UTC(2024, 0, 1);
  const owner = await openOwner(table, { now: () => time });
  await owner.append([{ n: 0 }]);
  await setProperties(table, { 'delta.checkpointInterval': '5', ...properties });
  save(join(table, 'part-00000-spark.parquet'), '');
  await commitTo(table, [{ remove: { path: 'part-00000-spark.parquet', deletionTimestamp: time, dataChange: true } }]);
  const firstFile = join(table, owner.receipt.files[0][1]);
  for (let n = 1; n < days; n++) {
    time += DAY;
    await owner.append([{ n }]);
    await owner.settle();
  }
  expect([await numbersIn(table), owner.warnings]).toEqual([range(0, days), []]);
  return { table, hasFirstFile: existsSync(firstFile), hasFirstCommit: existsSync(join(table, commitName(0))) };
}

test('old commits and merged files expire, and the files of other writers are left to them', async () => {
  const { table } = await ageing({}, 200);
  expect(visible(join(table, '_delta_log')).length).toBeLessThan(55);
  expect(visible(table).length).toBeLessThan(35);
  expect(await strayFiles(table)).toEqual(['part-00000-spark.parquet']);
  expect((await snapshotOf(table, (await snapshotOf(table)).version - 30)).files.size).toBeGreaterThan(0);
});

test.each([
  [{}, 14, { hasFirstFile: true, hasFirstCommit: true }],
  [{}, 20, { hasFirstFile: false, hasFirstCommit: true }],
  [{ 'delta.logRetentionDuration': 'interval 1 week 12 hours' }, 20, { hasFirstCommit: false }],
  [{ 'delta.logRetentionDuration': '1 day', 'delta.enableExpiredLogCleanup': 'false' }, 20, { hasFirstCommit: true }],
  [{ 'delta.deletedFileRetentionDuration': 'interval 2 weeks' }, 20, { hasFirstFile: true }],
  [{ 'delta.deletedFileRetentionDuration': 'interval 1 fortnight' }, 40, { hasFirstFile: true }],
  [{ 'delta.checkpointInterval': '1000' }, 20, { hasFirstFile: false }],
])('expiry follows the properties %j, after %i days', async (properties, days, expected) => {
  expect(await ageing(properties, days)).toMatchObject(expected);
});
