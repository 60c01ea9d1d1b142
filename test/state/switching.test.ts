import { cpSync, existsSync, rmSync } from 'node:fs';
import { fromObservable, readStream, t } from 'millrace';
import { from } from 'rxjs';
import { expect, test } from 'vitest';
import { realEnvironment } from '../../src/engine/process.js';
import { cli } from '../support/cli.js';
import { scratch } from '../support/folders.js';
import { finish, nowhere } from '../support/jobs.js';

const range = (first, end) => Array.from({ length: end - first }, (_, i) => first + i);

/** Gives the ids that a run keeps, and the state files that it reads. */
async function run(checkpoint, stateStore, ids, environment = {}) {
  const read = [];
  const disk = {
    ...realEnvironment.disk,
    read(path) {
      if (/\.(delta|snapshot)$/.test(path)) read.push(path);
      return realEnvironment.disk.read(path);
    },
  };
  const job = readStream(fromObservable(from(ids.map((id) => ({ id })))), { id: t.int() })
    .deduplicate({ key: 'id' })
    .writeStream(nowhere, { trigger: 'availableNow', checkpoint, stateStore, batchRows: 1000 });
  const { rows } = await finish(job, {
    disk,
    compaction: { ...realEnvironment.compaction, hotBytes: 100_000 },
    ...environment,
  });
  return { kept: rows.map(({ id }) => id), filesRead: read.length };
}

test('a query may switch stores, and reads only the files that its cache lacks', async () => {
  const at = scratch();
  expect((await run(at(), 'memory', range(0, 3000))).kept).toEqual(range(0, 3000));
  expect(await run(at(), 'disk', range(2000, 15_000))).toEqual({ kept: range(3000, 15_000), filesRead: 3 });
  expect(await run(at(), 'disk', range(14_000, 15_500))).toEqual({ kept: range(15_000, 15_500), filesRead: 0 });
  expect((await run(at(), 'memory', range(15_000, 16_000))).kept).toEqual(range(15_500, 16_000));
  expect(await run(at(), 'disk', range(0, 16_001))).toEqual({ kept: [16_000], filesRead: 1 });
  rmSync(at('cache'), { recursive: true });
  expect((await run(at(), 'disk', range(0, 16_002))).kept).toEqual([16_001]);
});

test('a cache that is newer than its checkpoint is not used', async () => {
  const at = scratch();
  await run(at('live'), 'disk', [1]);
  cpSync(at('live'), at('backup'), { recursive: true });
  await run(at('live'), 'disk', [2]);
  for (const name of ['commits', 'offsets', 'state']) {
    rmSync(at(`live/${name}`), { recursive: true });
    cpSync(at(`backup/${name}`), at(`live/${name}`), { recursive: true });
  }
  await run(at('live'), 'memory', [3]);
  expect((await run(at('live'), 'disk', [1, 2, 3])).kept).toEqual([2]);
});

test('state that is past the limit of memory names the disk store, which takes it and can rebuild it', async () => {
  const [at, stateBytes] = [scratch(), 3 * 2 ** 20];
  await expect(run(at('memory'), 'memory', range(0, 80_000), { stateBytes })).rejects.toThrow(
    "stateStore: 'disk' (--state-store disk)",
  );
  expect((await run(at('disk'), 'disk', range(0, 80_000), { stateBytes })).kept).toHaveLength(80_000);
  rmSync(at('disk/cache'), { recursive: true });
  expect((await run(at('disk'), 'disk', range(79_000, 80_001), { stateBytes })).kept).toEqual([80_000]);
});

test('the command line has the disk store, with a checkpoint and without', async () => {
  const at = scratch({ 'in.csv': 'id\na\nb\na\n' });
  expect((await cli(at(), 'dedup in.csv --state-store disk')).rows()).toEqual([{ id: 'a' }, { id: 'b' }]);
  expect(await cli(at(), 'dedup in.csv --state-store disk --out out')).toMatchObject({ status: 0 });
  expect(existsSync(at('out_checkpoint/cache'))).toBe(true);
});
