import { expect, test } from 'vitest';
import { Machine } from '../../src/testing/machine.js';
import { seededRandom } from '../../src/testing/volatile-files.js';

/** All that a power cut can leave of `work`, which gets a disk with the durable folders /a and /b. */
async function outcomes(work) {
  const found = new Set();
  for (let seed = 0; seed < 300; seed++) {
    const machine = new Machine(seededRandom(seed));
    const disk = machine.boot();
    for (const folder of ['/a', '/b']) await disk.makeFolder(folder);
    await work(disk, machine);
    machine.crash('power cut');
    found.add(
      machine.files
        .walk('/')
        .map(([path, { bytes }]) => `${path}=${bytes}`)
        .sort()
        .join(' '),
    );
  }
  return [...found].sort();
}

const xy = [Buffer.from('xy')];

test('names that are not synced are lost in any order', async () => {
  const writeTwo = async (disk) => {
    for (const path of ['/a/1', '/a/2']) await disk.writeNew(path, xy);
  };
  expect(await outcomes(writeTwo)).toEqual(['', 'a/1=xy', 'a/1=xy a/2=xy', 'a/2=xy']);
  expect(await outcomes((disk) => writeTwo(disk).then(() => disk.syncFolder('/a')))).toEqual(['a/1=xy a/2=xy']);
});

test('content whose sync failed is kept, lost, torn or holed', async () => {
  const found = await outcomes(async (disk, machine) => {
    machine.arm('EIO', 2);
    await expect(disk.writeNew('/a/1', xy)).rejects.toMatchObject({ code: 'EIO', syscall: 'sync' });
    await disk.syncFolder('/a');
  });
  expect(found).toEqual(['a/1=', 'a/1=\0\0', 'a/1=\0y', 'a/1=x', 'a/1=xy']);
});

test('a rename is whole, and is safe only when both its folders are synced', async () => {
  const moveAndSync = (...folders) =>
    outcomes(async (disk) => {
      await disk.writeNew('/a/1', xy);
      await disk.syncFolder('/a');
      await disk.rename('/a/1', '/b/1');
      for (const folder of folders) await disk.syncFolder(folder);
    });
  expect(await moveAndSync('/b')).toEqual(['a/1=xy', 'b/1=xy']);
  expect(await moveAndSync('/a', '/b')).toEqual(['b/1=xy']);
});

test('a full disk stays full, and a dead process changes nothing and holds no lock', async () => {
  const machine = new Machine(seededRandom(1));
  const disk = machine.boot();
  await disk.lock('/a');
  machine.arm('ENOSPC');
  for (const path of ['/a/1', '/a/2']) await expect(disk.writeNew(path, xy)).rejects.toMatchObject({ code: 'ENOSPC' });
  const next = machine.boot();
  await expect(disk.writeNew('/a/3', xy)).rejects.toThrow('dead');
  expect([await next.list('/a'), await next.lock('/a')]).toEqual([[], expect.anything()]);
});
