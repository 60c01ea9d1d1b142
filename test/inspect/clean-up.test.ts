import { fromObservable, readStream, t, toJsonLines } from 'millrace';
import { Subject } from 'rxjs';
import { expect, onTestFinished, test } from 'vitest';
import { realEnvironment } from '../../src/engine/process.js';
import { explainKey } from '../../src/inspect/why/explain.js';
import { scratch } from '../support/folders.js';
import { start } from '../support/jobs.js';

test.each([0, 2])('a batch that is cleaned up while a search runs it leaves no fate: batch %i', async (overtakenAt) => {
  const rows$ = new Subject();
  let [count, isSearching] = [0, false];
  const job = readStream(fromObservable(rows$), { usr: t.string(), n: t.int() })
    .mapBatch(async (rows) => {
      if (isSearching && rows[0]?.n === overtakenAt) await feed(60);
      return rows;
    })
    .dropUnchanged({ key: 'usr', value: 'n' })
    .writeStream(toJsonLines(scratch()('out')), { trigger: 1, retainBatches: 5 });
  const { query } = await start(job);
  onTestFinished(() => query.stop());
  async function feed(batches) {
    for (let i = 0; i < batches; i++) {
      rows$.next({ usr: 'a', n: count++ });
      await query.processAllAvailable();
    }
  }
  await feed(4);
  isSearching = true;
  const { rows, notices } = await explainKey(job.plan, ['a'], realEnvironment);
  expect(notices).toContainEqual(expect.stringContaining(`Batch ${overtakenAt} is left out`));
  expect(rows.map(({ fate }) => fate)).toEqual(Array(overtakenAt).fill('kept'));
});
