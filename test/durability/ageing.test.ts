import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fromFiles, readStream, toParquet } from 'millrace';
import { expect, test } from 'vitest';
import { effort } from '../support/effort.js';
import { allFiles, append, jsonLines, scratch } from '../support/folders.js';
import { changesBuiltIn, reading, start } from '../support/jobs.js';

const WINDOW = effort(60, 500);

test('an old query has no larger a checkpoint, and no more open files, than a young one', async () => {
  const at = scratch({ 'in/0': '' });
  const job = changesBuiltIn(readStream(fromFiles(at('in')), reading)).writeStream(toParquet(at('out')), {
    trigger: '1h',
    retainBatches: 5,
  });
  const { query, progress } = await start(job);
  const checkpoint = at('out_checkpoint');
  const peakOver = async (batches) => {
    let bytes = 0;
    for (let i = 0; i < batches; i++) {
      const n = progress.length;
      append(at(`in/${n % 4}`), jsonLines([{ ts: 1e12 + n, usr: `u${n % 10}`, tmp: n % 3 }]));
      await query.processAllAvailable();
      const files = allFiles(checkpoint).map((name) => statSync(join(checkpoint, name)));
      bytes = Math.max(
        bytes,
        files.reduce((sum, stats) => sum + (stats.isFile() ? stats.size : 0), 0),
      );
    }
    return { bytes, openFiles: existsSync('/dev/fd') ? readdirSync('/dev/fd').length : 0 };
  };
  const young = await peakOver(WINDOW);
  const old = await peakOver(2 * WINDOW);
  await query.stop();
  expect(progress).toHaveLength(3 * WINDOW);
  expect(old.bytes).toBeLessThanOrEqual(1.25 * young.bytes);
  expect(old.openFiles).toBeLessThanOrEqual(young.openFiles);
});
