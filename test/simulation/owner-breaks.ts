// The ways to break the protocol among several owners. Each has the `rule` that it breaks, what must be `found`, and a
// seam: a function that is given one of the engine's contracts, and returns the members to replace.
//
// - `bucket` is called for each owner, with the owner's id and a Map that all owners of the story share.
// - `writer` is called for the file sink of each owner.
//
// The rules on Kafka's transactions are broken in test/connectors/kafka/fencing.service.test.ts, on a real broker.
import { posix } from 'node:path';
import { anyOf, onReceipt } from '../support/seams.js';

const TWICE = /Two owners committed|is not committed/;
const GONE = /lost or doubled|is missing|was aborted|was removed|never published/;
const TWO_INPUTS = /two inputs/;
const CAME_AGAIN = /came again/;

const PLAN = /offsets\/\d+$/;
const COMMIT = /commits\/\d+$/;
const FLOOR = /\/floor$/;
const PROBE = /\/\.conditions$/;
const OUTPUT_FILE = /\.jsonl$/;

const batchOf = (key) => Number.parseInt(posix.basename(key), 10);
const createsObject = (key, expected) => expected === null && !FLOOR.test(key) && !PROBE.test(key);

/** The folder, attempt and index that an output file's key shares with that of its hidden copy. */
function fileOf(key) {
  const [, attempt, index] = /-(\w{8})-(?:[a-z]+-\d+-)?(\d+)\.(?:jsonl|tmp)$/.exec(key) ?? [];
  return attempt && `${posix.dirname(key)} ${attempt} ${index}`;
}

/** The keys of all objects under `prefix`, at any depth. */
async function keysUnder(bucket, prefix, page = undefined) {
  const { items, next } = await bucket.list(prefix, page);
  const keys = [];
  for (const key of items) keys.push(...(key.endsWith('/') ? await keysUnder(bucket, key) : [key]));
  return next === undefined ? keys : [...keys, ...(await keysUnder(bucket, prefix, next))];
}

async function removeState(bucket, isRemoved) {
  for (const key of await keysUnder(bucket, 'checkpoint/state/')) if (isRemoved(batchOf(key))) await bucket.remove(key);
}

const dropCondition = (bucket, pattern) => ({
  put: (key, bytes, expected) => bucket.put(key, bytes, pattern.test(key) ? undefined : expected),
});

/** When a create is sent again after a lost answer and is refused, it gives what `answer(key)` does. */
function onRefusedRepeat(bucket, answer) {
  const unanswered = new Set();
  return {
    async put(key, bytes, expected) {
      const isRepeat = unanswered.has(key);
      if (createsObject(key, expected)) unanswered.add(key);
      const isWritten = await bucket.put(key, bytes, expected);
      unanswered.delete(key);
      return isWritten || (isRepeat && answer(key));
    },
  };
}

/** Every object is kept under the key that `keyOf` gives. `writers` lets a listing show the key that its writer used. */
function changeKeys(bucket, writers, keyOf) {
  return {
    async put(key, bytes, expected) {
      // A put whose answer is lost may have had its effect.
      if (!writers.has(keyOf(key))) writers.set(keyOf(key), key);
      const isWritten = await bucket.put(keyOf(key), bytes, expected);
      if (isWritten) writers.set(keyOf(key), key);
      return isWritten;
    },
    get: (key, from, length) => bucket.get(keyOf(key), from, length),
    remove: (key) => bucket.remove(keyOf(key)),
    copyPart: (upload, source) => bucket.copyPart(upload, keyOf(source)),
    async list(prefix, page) {
      const { items, next } = await bucket.list(prefix, page);
      return { items: items.map((key) => writers.get(key) ?? key), next };
    },
  };
}

/** The first read of the floor after a put that matches finds none. */
function skipFloorAfter(bucket, pattern) {
  let skips = false;
  return {
    async put(key, bytes, expected) {
      const isWritten = await bucket.put(key, bytes, expected);
      skips = isWritten && pattern.test(key);
      return isWritten;
    },
    async get(key, from, length) {
      if (!skips || !FLOOR.test(key)) return bucket.get(key, from, length);
      skips = false;
      return undefined;
    },
  };
}

export const ownerBreaks = [
  {
    rule: 'a commit is put without a condition',
    bucket: (bucket) => dropCondition(bucket, COMMIT),
    found: TWICE,
  },
  {
    rule: 'a plan is put without a condition',
    bucket: (bucket) => dropCondition(bucket, PLAN),
    found: TWO_INPUTS,
  },
  {
    rule: 'the loser of a plan goes on with its own',
    bucket: (bucket) => ({ put: async (key, ...rest) => (await bucket.put(key, ...rest)) || PLAN.test(key) }),
    found: TWO_INPUTS,
  },
  {
    rule: 'a put whose answer was lost is taken to be won',
    bucket: (bucket) => onRefusedRepeat(bucket, () => true),
    found: anyOf(TWICE, TWO_INPUTS),
  },
  {
    rule: 'a put whose answer was lost is taken to be lost',
    bucket(bucket) {
      // The owner reads the object to see whether it is its own, and that read finds nothing.
      const hidden = new Set();
      return {
        ...onRefusedRepeat(bucket, (key) => {
          hidden.add(key);
          return false;
        }),
        get: async (key, ...range) => (hidden.delete(key) ? undefined : bucket.get(key, ...range)),
      };
    },
    found: /An owner failed/,
  },
  {
    rule: 'the store is not checked',
    bucket: (bucket) => ({ put: async (key, ...rest) => !PROBE.test(key) && bucket.put(key, ...rest) }),
    found: /ignores conditions was used/,
  },
  {
    rule: 'a staged file is a completed upload',
    bucket(bucket) {
      async function complete(upload, tag) {
        if (tag !== undefined && OUTPUT_FILE.test(upload.key)) await bucket.complete(upload, [tag]);
        return tag;
      }
      return {
        putPart: async (upload, ...part) => complete(upload, await bucket.putPart(upload, ...part)),
        copyPart: async (upload, source) => complete(upload, await bucket.copyPart(upload, source)),
      };
    },
    found: /is not committed/,
  },
  {
    rule: 'an upload that has expired is not made again',
    bucket: (bucket) => ({ complete: (upload, tags) => bucket.complete(upload, tags).then(() => true) }),
    found: GONE,
  },
  {
    rule: 'the canary is not asked',
    bucket: (bucket) => ({
      listUploads: async (prefix, page) =>
        OUTPUT_FILE.test(prefix) ? { items: [] } : bucket.listUploads(prefix, page),
    }),
    found: CAME_AGAIN,
  },
  {
    rule: 'the canary goes before the copy',
    bucket(bucket) {
      const completed = new Set();
      const copies = new Map();
      return {
        async complete(upload, tags) {
          const isCompleted = await bucket.complete(upload, tags);
          if (isCompleted) completed.add(fileOf(upload.key));
          return isCompleted;
        },
        async remove(key) {
          if (completed.delete(fileOf(key))) copies.set(fileOf(key), key);
          else await bucket.remove(key);
        },
        async abort(upload) {
          await bucket.abort(upload);
          if (copies.has(fileOf(upload.key))) await bucket.remove(copies.get(fileOf(upload.key)));
        },
      };
    },
    found: CAME_AGAIN,
  },
  {
    rule: 'a file that is there is uploaded again',
    bucket: (bucket) => ({
      get: async (key, ...range) => (OUTPUT_FILE.test(key) ? undefined : bucket.get(key, ...range)),
    }),
    found: CAME_AGAIN,
  },
  {
    rule: 'each owner makes its own new upload',
    // The Map is the owner's own, so a listing shows the records of other owners under the keys that they really have.
    bucket: (bucket, owner) =>
      changeKeys(bucket, new Map(), (key) => key.replace(/-upload-\d+(?=\.tmp)/, `$&-${owner}`)),
    found: CAME_AGAIN,
  },
  {
    rule: 'state files do not carry the attempt',
    bucket: (bucket, _, shared) => changeKeys(bucket, shared, (key) => key.replace(/\.\w{8}\.delta$/, '.delta')),
    found: /last owner failed.*\.delta was written first/,
  },
  {
    rule: 'staged files do not carry the attempt',
    bucket: (bucket, _, shared) =>
      changeKeys(bucket, shared, (key) => key.replace(/-\w{8}(?=-[a-z]+-\d+-\d+\.tmp$)/, '')),
    found: /another attempt/,
  },
  {
    rule: 'logged input does not carry the attempt',
    bucket: (bucket, _, shared) => changeKeys(bucket, shared, (key) => key.replace(/\.\w{8}\.rows$/, '.rows')),
    found: /last owner failed.*\.rows was written first/,
  },
  {
    rule: 'recovery discards the uploads of a batch that is not committed',
    writer(writer, { wasPublished, receipt }) {
      let discards = wasPublished || !receipt;
      return {
        async stage(...given) {
          if (discards) await writer.sweep(Number.POSITIVE_INFINITY);
          discards = false;
          return writer.stage(...given);
        },
      };
    },
    found: GONE,
  },
  {
    rule: 'a sweep takes later batches too',
    writer: (writer) => ({ sweep: () => writer.sweep(Number.POSITIVE_INFINITY) }),
    found: GONE,
  },
  {
    rule: 'a sweep takes waiting rows that the commit lists',
    writer(writer, { openBucket }) {
      let segments = [];
      return {
        ...onReceipt(writer, (receipt) => {
          segments = receipt.waiting?.segments ?? [];
          return receipt;
        }),
        async sweep(batchId) {
          await writer.sweep(batchId);
          const bucket = await openBucket('b');
          // The simulation loses answers, and only the engine's own requests are sent again.
          await Promise.allSettled(segments.map(([name]) => bucket.remove(`out/${name}`)));
        },
      };
    },
    found: GONE,
  },
  {
    rule: 'recovery removes the state of a batch that is not committed',
    bucket(bucket) {
      let hasRecovered = false;
      return {
        async get(key, ...range) {
          const found = await bucket.get(key, ...range);
          if (found && COMMIT.test(key) && !hasRecovered) {
            await removeState(bucket, (batch) => batch > batchOf(key));
            hasRecovered = true;
          }
          return found;
        },
      };
    },
    found: GONE,
  },
  {
    rule: 'a sweep takes state that the commit lists',
    bucket(bucket) {
      let hasSwept = false;
      return {
        async put(key, ...rest) {
          const isWritten = await bucket.put(key, ...rest);
          if (isWritten && COMMIT.test(key) && !hasSwept) {
            hasSwept = true;
            await removeState(bucket, (batch) => batch < batchOf(key));
          }
          return isWritten;
        },
      };
    },
    found: GONE,
  },
  {
    rule: 'nothing is swept',
    writer: () => ({ sweep: async () => undefined }),
    found: /Staged files are left/,
  },
  {
    rule: 'commits are deleted with no floor',
    bucket: (bucket) => ({ put: async (key, ...rest) => FLOOR.test(key) || bucket.put(key, ...rest) }),
    found: anyOf(TWICE, TWO_INPUTS, /An owner failed/),
  },
  {
    rule: 'the floor is put without If-Match',
    bucket: (bucket) => dropCondition(bucket, FLOOR),
    found: /floor was lowered/,
  },
  {
    rule: 'the floor is not read after a commit',
    bucket: (bucket) => skipFloorAfter(bucket, COMMIT),
    found: TWICE,
  },
  {
    rule: 'the floor is not read after a plan',
    bucket: (bucket) => skipFloorAfter(bucket, PLAN),
    found: TWO_INPUTS,
  },
];
