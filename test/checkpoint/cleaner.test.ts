import { statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Cleaner } from '../../src/checkpoint/cleaner.js';
import { stateFolder } from '../../src/checkpoint/state-files.js';
import { realEnvironment } from '../../src/engine/process.js';
import { diskStorage } from '../../src/storage/disk-storage.js';
import { openSharedStorage } from '../../src/storage/locations.js';
import { allFiles, scratch } from '../support/folders.js';

const STATE = stateFolder('dedup');
const folderOf = (names) => scratch(Object.fromEntries(names.map((name) => [name, 'x'])))();
const filesIn = (folder) => allFiles(folder).filter((name) => statSync(join(folder, name)).isFile());

test("after its first commit an owner removes what other attempts left, and spares a successor's files", async () => {
  const listed = [`${STATE}/5.mine.delta`, 'positions/5.mine'];
  const ofSuccessor = [`${STATE}/5.next.snapshot`, `${STATE}/6.next.delta`, 'positions/.6.next.abc.tmp'];
  const ofDeadOwner = [`${STATE}/4.dead.snapshot`, `${STATE}/5.dead.delta`, 'positions/.5.dead.abc.tmp'];
  const folder = folderOf([...listed, ...ofSuccessor, ...ofDeadOwner]);
  const cleaner = new Cleaner(await openSharedStorage(folder, realEnvironment), 10);
  await cleaner.recover(undefined, ['5'], []);
  expect(filesIn(folder)).toHaveLength(8);
  const commit = {
    batchId: 5,
    retention: { oldest: 0 },
    sources: [{ id: '', positions: { files: [['5.mine', 1]] } }],
    operators: [{ name: 'dedup', files: { snapshots: [[4, null]], deltas: [[5, 5, 'mine']] } }],
  };
  await cleaner.cleanUp(commit, async () => undefined);
  expect(filesIn(folder).sort()).toEqual([...listed, ...ofSuccessor].sort());
});

test('under a lock, half-written files go at the start, and a listing changes nothing', async () => {
  const halfWritten = [`${STATE}/.4.dead.snapshot.tmp`, 'offsets/.5.dead.rows.tmp', 'staged/kafka-0/.5.dead.tmp'];
  const folder = folderOf(['offsets/4', ...halfWritten]);
  const storage = diskStorage(realEnvironment.disk, folder);
  expect(await storage.list('offsets')).toEqual(['4']);
  expect(filesIn(folder)).toHaveLength(4);
  await new Cleaner(storage, 10).recover(undefined, ['4'], []);
  expect(filesIn(folder)).toEqual(['offsets/4']);
});
