import { readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { sessionStoreOf } from '../../src/checkpoint/session-store.js';
import { realEnvironment } from '../../src/engine/process.js';
import { diskStorage } from '../../src/storage/disk-storage.js';
import { scratch } from '../support/folders.js';
import { failure } from '../support/jobs.js';

test.each([1, 3])('an owner is fenced once another has written %i times, and changes nothing', async (writes) => {
  const at = scratch();
  const open = () => sessionStoreOf(diskStorage(realEnvironment.disk, at()), '');
  const [old, next] = [open(), open()];
  expect(await old.read()).toBeUndefined();
  await old.write('first');
  expect(await next.read()).toBe('first');
  for (let i = 0; i < writes; i++) await next.write('second');
  await expect(old.write('stale')).rejects.toMatchObject(failure('CHECKPOINT_LOCKED', 'another process'));
  expect(await open().read()).toBe('second');
  await next.write('third');
  expect(readdirSync(at('sessions/main'))).toHaveLength(1);
});
