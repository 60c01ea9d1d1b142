// The ways to break the protocol on one machine. Each has the `rule` that it breaks, what must be `found`, and a seam:
// a function that is given one of the engine's contracts, and returns the members to replace.
//
// - `fileSystem` and `disk` are called for each process that the simulation starts.
// - `context` and `writer` are called for each sink that is opened, and `reader` for each source.
//
// A break that only some jobs can show names its `scenario`, from jobs.ts or intruders.ts, which shortens the search.
import { basename, dirname, join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { anyOf, onReceipt, overlay } from '../support/seams.js';
import { bytesOf, forgeBlocks, forgeDocument, parseBlocks, parseDocument } from './stored-files.js';

const EARLY = /when \d+ were committed for good/;
const LOST = /ends with \d+ of the/;
const DAMAGED = /is (damaged|missing|cut short)/;
// A failure of the run without crashes starts with other words.
const CHANGED_BY_CRASH = /^The query failed|differ/;
const NOT_REFUSED = /Missing expected rejection/;

const PLAN = /offsets\/\d+$/;
const COMMIT = /commits\/\d+$/;
const STATE_FILE = /\.(delta|snapshot)$/;
const CHECKPOINT_FOLDER = /\/(offsets|commits|positions|state\/[^/]+)$/;
/** A checkpoint's file before it is renamed to the name in the group. */
const UNFINISHED = /(?<=\/)\.(?!staged-)([^/]+)\.tmp$/;
const STAGED_FILE = /\.staged-.*-\d+\.tmp$/;
const SEGMENT = /\.staged-.*-waiting\.tmp$/;

const DAY = 86_400_000;
const batchOf = (path) => Number.parseInt(basename(path), 10);

/** Reads of the files that match get what `change(bytes, path)` gives. With undefined, the file seems absent. */
function changeReads(disk, pattern, change) {
  async function* chunksOf(bytes) {
    if (bytes.length > 0) yield bytes;
  }
  return {
    async read(path) {
      const chunks = await disk.read(path);
      if (!chunks || !pattern.test(path)) return chunks;
      const bytes = await change(await bytesOf(chunks), path);
      return bytes && chunksOf(bytes);
    },
  };
}

const isIntact = (bytes, path) => forgeDocument(path, parseDocument(bytes) ?? {}).equals(bytes);

/** Intact documents that match are read as `change(content)` gives them, with a checksum that fits. */
const changeDocuments = (disk, pattern, change) =>
  changeReads(disk, pattern, (bytes, path) =>
    isIntact(bytes, path) ? forgeDocument(path, change(parseDocument(bytes))) : bytes,
  );

/** After each call of `method`, the next sync of each folder that `foldersOf(...arguments)` gives does nothing. */
function skipSyncAfter(disk, method, foldersOf) {
  const skipped = new Set();
  return {
    async [method](...given) {
      await disk[method](...given);
      for (const folder of foldersOf(...given)) skipped.add(folder);
    },
    syncFolder: async (folder) => void (skipped.delete(folder) || (await disk.syncFolder(folder))),
  };
}

/** Every file is kept under the path that `pathOf` gives. */
const changePaths = (disk, pathOf) => ({
  writeNew: (path, body) => disk.writeNew(pathOf(path), body),
  read: (path) => disk.read(pathOf(path)),
  exists: (path) => disk.exists(pathOf(path)),
  rename: (from, to) => disk.rename(pathOf(from), pathOf(to)),
  remove: (path) => disk.remove(pathOf(path)),
});

const changeListings = (disk, change) => ({ list: async (folder) => change(await disk.list(folder)) });

const neverRemove = (disk, pattern) => ({
  remove: async (path) => void (pattern.test(path) || (await disk.remove(path))),
});

const changeFileSync = (system, sync) => ({
  async create(path) {
    const file = await system.create(path);
    return { ...file, sync: () => sync(file) };
  },
});

/** Removes the state files that the commit in the file `path` no longer needs. */
async function removeExpiredState(disk, path) {
  const { operators } = parseDocument(await bytesOf(await disk.read(path)));
  const base = Math.min(...operators.map(({ files }) => files.snapshots[0][0]));
  const state = join(path, '../../state');
  for (const operator of await disk.list(state))
    for (const name of await disk.list(join(state, operator)))
      if (name.endsWith('.delta') ? batchOf(name) <= base : batchOf(name) < base)
        await disk.remove(join(state, operator, name));
}

export const breaks = [
  {
    rule: 'no plan is written',
    disk: (disk) => ({ rename: (from, to) => (PLAN.test(to) ? disk.remove(from) : disk.rename(from, to)) }),
    found: /did not run it again|still has/,
  },
  {
    rule: 'input that cannot be read again is not logged',
    disk: (disk) => ({
      writeNew: (path, body) =>
        disk.writeNew(path, path.endsWith('.rows.tmp') ? [forgeBlocks(path.replace(UNFINISHED, '$1'), [])] : body),
    }),
    found: CHANGED_BY_CRASH,
  },
  {
    rule: 'a rerun has a new clock',
    scenario: 'flatMapGroupsWithState on the processing clock',
    disk: (disk) => changeDocuments(disk, PLAN, (plan) => ({ ...plan, clock: plan.clock + DAY })),
    found: /differ/,
  },
  {
    rule: 'a planned batch is not run again',
    disk: (disk) => changeReads(disk, PLAN, (_, path) => disk.remove(path)),
    found: /did not run it again/,
  },
  {
    rule: 'files are staged where readers see them',
    disk: (disk) => ({
      ...changePaths(disk, (path) => path.replace('/.staged-', '/staged-')),
      ...changeListings(disk, (names) => names.map((name) => name.replace(/^staged-/, '.staged-'))),
    }),
    found: /A reader/,
  },
  {
    rule: 'publishing comes before the commit',
    writer: (writer) => onReceipt(writer, (receipt) => writer.publish(receipt).then(() => receipt)),
    found: EARLY,
  },
  {
    rule: 'the commit does not wait for the delta',
    disk(disk) {
      const late = [];
      return {
        async rename(from, to) {
          if (to.endsWith('.delta')) late.push([from, to]);
          else await disk.rename(from, to);
        },
        async syncFolder(folder) {
          await disk.syncFolder(folder);
          for (const [from, to] of basename(folder) === 'commits' ? late.splice(0) : []) {
            await disk.rename(from, to);
            await disk.syncFolder(dirname(to));
          }
        },
      };
    },
    found: DAMAGED,
  },
  {
    rule: 'the next batch is planned before the last is published',
    writer(writer, context) {
      let late = null;
      return {
        async publish(receipt) {
          if (isDeepStrictEqual(receipt, context.receipt)) return writer.publish(receipt);
          if (late) await writer.publish(late);
          late = receipt;
        },
      };
    },
    found: anyOf(LOST, /older copy|ENOENT/),
  },
  {
    rule: 'recovery does not publish again',
    context({ disk, receipt }) {
      const isOfLastCommit = (path) => receipt?.files.some(([staged]) => staged === basename(path));
      const rename = async (from, to) => void (isOfLastCommit(from) || (await disk.rename(from, to)));
      return { disk: overlay(disk, { rename }) };
    },
    found: anyOf(LOST, /staged file/),
  },
  {
    rule: 'recovery does not discard staged files',
    disk: (disk) => changeListings(disk, (names) => names.filter((name) => !name.startsWith('.staged-'))),
    found: /still has the staged file/,
  },
  {
    rule: 'a commit has no checksum',
    disk: (disk) =>
      changeReads(disk, COMMIT, (bytes, path) => {
        const content = parseDocument(bytes);
        return content ? forgeDocument(path, content) : bytes;
      }),
    found: /did not refuse/,
  },
  {
    rule: 'state files have no checksum',
    disk: (disk) =>
      changeReads(disk, STATE_FILE, (bytes, path) => {
        const blocks = parseBlocks(bytes);
        return blocks ? forgeBlocks(path, blocks) : bytes;
      }),
    found: CHANGED_BY_CRASH,
  },
  {
    rule: 'a checkpoint file does not appear atomically',
    disk: (disk) => changePaths(disk, (path) => path.replace(UNFINISHED, '$1')),
    found: DAMAGED,
  },
  {
    rule: 'a file is not synced',
    fileSystem: (system) => changeFileSync(system, async () => undefined),
    found: anyOf(DAMAGED, /A reader/),
  },
  {
    rule: "a checkpoint file's folder is not synced",
    disk: (disk) => skipSyncAfter(disk, 'rename', (from, to) => (UNFINISHED.test(from) ? [dirname(to)] : [])),
    found: EARLY,
  },
  {
    rule: "a delta's folder is not synced",
    disk: (disk) => skipSyncAfter(disk, 'rename', (_, to) => (to.endsWith('.delta') ? [dirname(to)] : [])),
    found: DAMAGED,
  },
  {
    rule: "a new folder's parent is not synced",
    fileSystem: (system) => skipSyncAfter(system, 'createFolder', (path) => [dirname(path)]),
    found: anyOf(EARLY, LOST, DAMAGED, /was removed|not run it again/),
  },
  {
    rule: "a staged file's folder is not synced",
    scenario: 'three sinks',
    disk: (disk) => skipSyncAfter(disk, 'writeNew', (path) => (STAGED_FILE.test(path) ? [dirname(path)] : [])),
    found: anyOf(LOST, /was never published/),
  },
  {
    rule: "a segment's folder is not synced",
    scenario: 'three sinks',
    disk: (disk) => skipSyncAfter(disk, 'writeNew', (path) => (SEGMENT.test(path) ? [dirname(path)] : [])),
    found: anyOf(LOST, DAMAGED),
  },
  {
    rule: 'publishing is not synced',
    disk: (disk) =>
      skipSyncAfter(disk, 'rename', (from, to) => (STAGED_FILE.test(from) ? [dirname(from), dirname(to)] : [])),
    found: anyOf(LOST, /older copy|staged file/),
  },
  {
    rule: "a partition's folder is not synced",
    scenario: 'partitioned Parquet',
    disk: (disk) => skipSyncAfter(disk, 'rename', (from, to) => (dirname(from) === dirname(to) ? [] : [dirname(to)])),
    found: anyOf(LOST, /older copy|staged file/),
  },
  {
    rule: 'recovery trusts folders that it has not synced',
    disk(disk) {
      const written = new Set();
      return {
        rename(from, to) {
          written.add(dirname(to));
          return disk.rename(from, to);
        },
        async syncFolder(folder) {
          if (written.has(folder) || !CHECKPOINT_FOLDER.test(folder)) await disk.syncFolder(folder);
        },
      };
    },
    found: anyOf(EARLY, DAMAGED, /older copy|not run it again|still has/),
  },
  {
    rule: 'a damaged commit is taken for an absent one',
    disk: (disk) => changeReads(disk, COMMIT, (bytes, path) => (isIntact(bytes, path) ? bytes : undefined)),
    found: /did not refuse/,
  },
  {
    rule: 'a failed sync is retried',
    fileSystem: (system) => changeFileSync(system, (file) => file.sync().catch(() => file.sync())),
    found: /went on after EIO/,
  },
  {
    rule: 'one snapshot is kept',
    disk: (disk) =>
      changeDocuments(disk, COMMIT, (commit) => {
        for (const { files } of commit.operators) files.snapshots = files.snapshots.slice(-1);
        return commit;
      }),
    found: /snapshot is (damaged|cut short)/,
  },
  {
    rule: 'old state files go before the commit',
    scenario: 'flatMapGroupsWithState on the processing clock',
    disk: (disk) => ({
      async rename(from, to) {
        if (COMMIT.test(to)) await removeExpiredState(disk, from);
        await disk.rename(from, to);
      },
    }),
    found: DAMAGED,
  },
  {
    rule: 'old state files stay',
    disk: (disk) => neverRemove(disk, STATE_FILE),
    found: /still has state/,
  },
  {
    rule: 'old plans and commits stay',
    disk: (disk) => neverRemove(disk, anyOf(PLAN, COMMIT)),
    found: /still has (offsets|commits)/,
  },
  {
    rule: 'positions that have left the commit are not read',
    disk: (disk) => changeReads(disk, /positions\/[^/]+$/, (_, path) => forgeBlocks(path, [])),
    found: /differ|another batch/,
  },
  {
    rule: 'recovery uses state of a version that is not committed',
    // The last committed delta is read with the changes of the interrupted batch after its own.
    disk: (disk) =>
      changeReads(disk, /\.delta$/, async (bytes, path) => {
        const next = batchOf(path) + 1;
        if (await disk.exists(join(path, `../../../commits/${next}`))) return bytes;
        const isUncommitted = (name) => name.endsWith('.delta') && batchOf(name) === next;
        const uncommitted = (await disk.list(dirname(path))).find(isUncommitted);
        if (!uncommitted || !(await disk.exists(join(path, `../../../commits/${next - 1}`)))) return bytes;
        const later = await bytesOf(await disk.read(join(dirname(path), uncommitted)));
        return forgeBlocks(path, [...parseBlocks(bytes), ...parseBlocks(later)]);
      }),
    found: /differ|another batch/,
  },
  {
    rule: 'a file that was moved away is taken for unpublished',
    context({ disk, receipt }, { folder }) {
      async function exists(path) {
        const [, published] = receipt?.files.find(([staged]) => staged === basename(path)) ?? [];
        return published ? !(await disk.exists(join(folder, published))) : disk.exists(path);
      }
      return { disk: overlay(disk, { exists }) };
    },
    found: /ENOENT/,
  },
  {
    rule: 'commits do not carry waiting rows forward',
    scenario: 'rolled CSV',
    writer: (writer) => onReceipt(writer, (receipt) => ({ ...receipt, waiting: undefined })),
    found: anyOf(LOST, /staged file/),
  },
  {
    rule: 'segments go before their merge is committed',
    scenario: 'rolled CSV',
    writer: (writer, { disk }, { folder }) =>
      onReceipt(writer, async (receipt) => {
        for (const name of receipt.spent) await disk.remove(join(folder, name));
        return receipt;
      }),
    found: DAMAGED,
  },
  {
    rule: 'a stop does not publish waiting rows',
    scenario: 'rolled CSV',
    writer: (writer, { scheduler }) => ({
      get dueAt() {
        return writer.dueAt > scheduler.now() ? Number.POSITIVE_INFINITY : writer.dueAt;
      },
    }),
    found: LOST,
  },
  {
    rule: 'the checkpoint is not locked',
    scenario: 'a second query on the checkpoint',
    disk: (disk) => ({ lock: async (folder) => (await disk.lock(folder)) ?? { release: async () => undefined } }),
    found: NOT_REFUSED,
  },
  {
    rule: "another query's folder is used",
    scenario: 'a second query on the output',
    context({ disk, queryId }) {
      const isOtherOwner = (name) => name.startsWith('.millrace-owner-') && !name.endsWith(queryId);
      const listings = changeListings(disk, (names) => names.filter((name) => !isOtherOwner(name)));
      return { disk: overlay(disk, listings) };
    },
    found: NOT_REFUSED,
  },
  {
    rule: 'a vanished owner is not missed',
    scenario: 'output that has gone',
    context({ disk, queryId, receipt }, { type }) {
      const listings = changeListings(disk, (names) => [...names, `.millrace-owner-${type}-${queryId}`]);
      return receipt && { disk: overlay(disk, listings) };
    },
    found: NOT_REFUSED,
  },
  {
    rule: 'planned input that has gone is skipped in silence',
    scenario: 'planned input that has gone',
    reader: (reader) => ({
      replay: (plan) =>
        reader.replay(plan).catch((error) => {
          if (error.code !== 'INPUT_GONE') throw error;
          return reader.replay({ ...plan, ranges: [] });
        }),
    }),
    found: NOT_REFUSED,
  },
];
