import { expect, onTestFinished, test, vi } from 'vitest';
import { startMinio } from '../../../services/s3.mjs';
import { realEnvironment } from '../../../src/engine/process.js';
import { snapshotOf } from '../../support/delta.js';
import { isLong } from '../../support/effort.js';
import { scratch } from '../../support/folders.js';
import { useS3 } from '../../support/s3.js';
import { describeWith } from '../../support/services.js';
import { expectKillsToDoNoHarm } from './kills.js';
import { numbersIn, strayFiles } from './logs.js';
import { appendEach, openOwner, range } from './owners.js';

const isShared = true;
const KILLS = 50;
/** Checkpoints come early, and merges too. */
const compaction = { segments: 16, table: { files: 3, commits: 4 } };

for (const service of isLong ? ['s3', 'minio'] : ['s3'])
  describeWith(service, `a Delta table on ${service}`, () => {
    const s3 = useS3(service === 'minio' ? startMinio : undefined);
    const through = async (fate) => {
      for (const [name, value] of Object.entries(await s3.front(fate))) vi.stubEnv(name, value);
      onTestFinished(() => {
        for (const [name, value] of Object.entries(s3.server.env)) vi.stubEnv(name, value);
      });
    };

    test.runIf(isLong)(`${KILLS} kills lose and double nothing, and leave nothing behind`, async () => {
      const place = s3.newPlace();
      await expectKillsToDoNoHarm(scratch(), place, KILLS, () => s3.download(place));
      expect([await s3.uploads(place), (await s3.keys(place)).filter((key) => key.startsWith('.'))]).toEqual([
        [],
        ['.conditions'],
      ]);
    });

    test('tasks race for each version, some answers are lost, and a restart lists the log from its checkpoint on', async () => {
      const place = s3.newPlace();
      const listings = [];
      let commits = 0;
      await through(({ method, url }) => {
        if (url.includes('prefix=') && url.includes('_delta_log')) listings.push(url);
        return method === 'PUT' && url.includes('.json') && ++commits % 5 === 0 ? 'lose the answer' : undefined;
      });
      const job = { types: { n: 'int', p: 'string' }, options: { partitionBy: 'p' }, isShared, compaction };
      const owners = await Promise.all(['a', 'b'].map((task) => openOwner(place, { ...job, task })));
      await Promise.all(
        owners.map(async (owner, task) => {
          for (const n of range(5 * task, 5 * task + 5)) await owner.append([{ n, p: 'a b/é' }]);
        }),
      );
      const receipt = await owners[0].stage([{ n: 10, p: 'a b/é' }]);
      await s3.abortUploads(place);
      listings.length = 0;
      await appendEach(await openOwner(place, { ...job, task: 'a', receipt }), 11, 12);
      expect(listings[0]).toContain('start-after');
      await owners[0].publish();
      const table = await s3.download(place);
      expect([await numbersIn(table), await strayFiles(table)]).toEqual([range(0, 12), []]);
      expect((await snapshotOf(table)).files.size).toBeLessThan(8);
    });

    test('a server that ignores If-None-Match is refused before any commit', async () => {
      const place = s3.newPlace();
      const bucket = await realEnvironment.openBucket('millrace');
      const openBucket = async () => ({ ...bucket, put: (key, bytes) => bucket.put(key, bytes) });
      const owner = await openOwner(place, { isShared, openBucket });
      await expect(owner.stage([{ n: 1 }])).rejects.toThrow('ignores If-None-Match');
    });
  });
