import { spawnSync } from 'node:child_process';
import { mkdirSync, rmSync, statfsSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { bin, cli, launch } from '../support/cli.js';
import { effort } from '../support/effort.js';
import { scratch } from '../support/folders.js';
import { changes, GrowingInput, randomFrom } from './growing-input.js';

const PAGE = 4096;
const argsFor = (output) => [...changes('in', output), '--batch-rows', '400'];

/** Mounts a small disk that goes when the test ends. False where the machine does not allow that. */
function mountDisk(folder) {
  mkdirSync(folder);
  if (spawnSync('mount', ['-t', 'tmpfs', '-o', 'size=8m', 'tmpfs', folder]).status !== 0) return false;
  // These run last to first, so the disk goes before its folder does.
  onTestFinished(() => expect(spawnSync('umount', ['--lazy', folder]).status).toBe(0));
  return true;
}

test('a disk that fills stops the query, and once it is freed the answer is right', async ({ skip }) => {
  const at = scratch();
  if (!mountDisk(at('disk')))
    skip('This machine does not let the test mount a tmpfs. On Linux, `unshare -rm npm test` may.');
  const pagesLeft = effort(
    [0, 3, 10],
    Array.from({ length: 40 }, (_, pages) => pages),
  );
  for (const pages of pagesLeft) {
    const input = new GrowingInput(at('in'), randomFrom(pages + 1));
    // The disk fills under a new query, and then under one that has a past.
    for (let round = 0; round < 2; round++) {
      input.grow(2000 + 200 * pages);
      const { bavail, bsize } = statfsSync(at('disk'));
      writeFileSync(at('disk/filler'), Buffer.alloc(bavail * bsize - pages * PAGE));
      const { status, stderr } = await cli(at(), argsFor('disk/query/out'));
      expect(stderr, `with ${pages} pages left`).toMatch(/^(?=.*IO_FAILED)(?=.*Free some disk space)/s);
      expect(status).toBe(1);
      await input.checkSoFar(at('disk/query/out'));
      rmSync(at('disk/filler'));
      expect(await cli(at(), argsFor('disk/query/out'))).toMatchObject({ status: 0 });
      await input.checkWhole(at('disk/query/out'));
    }
    for (const folder of ['in', 'disk/query']) rmSync(at(folder), { recursive: true });
  }
});

test.skipIf(process.platform === 'win32')(
  'writes that a limit on file size cuts short lose and double nothing',
  async () => {
    const at = scratch();
    const input = new GrowingInput(at('in'), randomFrom(1));
    for (const blocks of effort([0, 3], [0, 1, 2, 3, 4, 3, 2, 1, 0])) {
      input.grow(1000);
      const limited = ['sh', '-c', `ulimit -f ${blocks} && exec "$@"`, 'sh', process.execPath, bin, ...argsFor('out')];
      const { status, stderr } = await launch(limited, at()).ended;
      expect(stderr).toMatch(/^(?=.*IO_FAILED)(?=.*EFBIG)(?=.*run again)/s);
      expect(status).toBe(1);
      await input.checkSoFar(at('out'));
      expect(await cli(at(), argsFor('out'))).toMatchObject({ status: 0 });
      await input.checkWhole(at('out'));
    }
  },
);
