// Drives toDelta's writer as the engine does, so that a test can stop between any two steps.
import { appendFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { toDelta } from 'millrace';
import { onTestFinished } from 'vitest';
import { RowWriter } from '../../../src/columns/row-writer.js';
import { realEnvironment } from '../../../src/engine/process.js';

import { nodeDisk } from '../../../src/storage/node-disk.js';
import { schedulerAt } from '../../support/jobs.js';

/** `types` has a type for each name, or a type and a logical type. */
export function fieldsOf(types) {
  return Object.entries(types).map(([name, given]) => {
    const [type, logical] = [given].flat();
    return { name, type, nullable: true, logical };
  });
}

export function batchOf(types, rows) {
  const writer = new RowWriter(fieldsOf(types));
  writer.addAll(rows);
  return writer.finish();
}

/** The real disk without its syncs, for tests of thousands of batches. */
export const hastyDisk = {
  ...nodeDisk,
  syncFolder: async () => undefined,
  makeFolder: async (folder) => void mkdirSync(folder, { recursive: true }),
  async writeNew(path, body) {
    writeFileSync(path, '', { flag: 'wx' });
    for await (const part of body) appendFileSync(path, part);
  },
};

/**
 * Opens the sink, and publishes the `receipt` again if there is one. `types` are the job's columns. `options` are those
 * of toDelta, and all else replaces members of the sink's context.
 */
export async function openOwner(folder, { types = { n: 'int' }, options = {}, now = Date.now, ...changes } = {}) {
  const [warnings, rejects] = [[], []];
  const context = {
    ...realEnvironment,
    disk: hastyDisk,
    scheduler: schedulerAt(now),
    stopping: new AbortController().signal,
    warn: (_, message) => warnings.push(message),
    queryId: 'c0ffee00c0ffee00',
    name: 'delta-0',
    checkpoint: `${folder}_checkpoint`,
    rejectedFolder: `${folder}_rejected`,
    nextBatchId: (changes.receipt?.batch ?? -1) + 1,
    confirm: async () => undefined,
    ...changes,
  };
  const { target } = toDelta(folder, options);
  target.check(fieldsOf(types));
  const writer = await target.open(context);
  onTestFinished(() => writer.close());
  if (context.receipt) await writer.publish(context.receipt);
  const attempt = context.randomId().slice(0, 8);
  let batchId = context.nextBatchId;
  const epoch = () => ({ queryId: context.queryId, batchId: batchId++, attempt, clock: now() });
  const stored = (receipt) => {
    owner.receipt = JSON.parse(JSON.stringify(receipt));
    return owner.receipt;
  };
  const owner = {
    warnings,
    rejects,
    receipt: context.receipt,
    /** `rows` are objects, or a batch. */
    async stage(rows, batchTypes = types) {
      const batch = Array.isArray(rows) ? batchOf(batchTypes, rows) : rows;
      return stored(await writer.stage(epoch(), batch, (row) => rejects.push(row)));
    },
    publish: (receipt = owner.receipt) => writer.publish(receipt),
    append: async (rows, batchTypes = types) => writer.publish(await owner.stage(rows, batchTypes)),
    flush: async () => writer.publish(stored(await writer.flush(epoch()))),
    /** Waits for the work in the background. The owner can go on afterwards. */
    settle: () => writer.close(),
  };
  return owner;
}

/** Appends a batch of one row for each `n` from `from` up to `to`. */
export async function appendEach(owner, from, to) {
  for (let n = from; n < to; n++) await owner.append([{ n }]);
}

export const range = (from, to) => Array.from({ length: to - from }, (_, i) => from + i);

/** A disk on which the first call of `method` for a matching path waits, as in a paused process, until `wake`. */
export function pausingDisk(method, pattern, { isArmed = () => true } = {}) {
  let wake: () => void;
  let notice: (() => void) | undefined;
  const woken = new Promise<void>((resolve) => {
    wake = resolve;
  });
  const paused = new Promise<void>((resolve) => {
    notice = resolve;
  });
  onTestFinished(() => wake());
  async function call(...given) {
    if (notice && isArmed() && pattern.test(given[0])) {
      notice();
      notice = undefined;
      await woken;
    }
    return hastyDisk[method](...given);
  }
  return { disk: { ...hastyDisk, [method]: call }, paused, wake };
}
