import { foreachBatch, fromFiles, readStream, t } from 'millrace';
import { expect } from 'vitest';
import { asyncScheduler } from '../../src/base/rx.js';
import { realEnvironment } from '../../src/engine/process.js';
import { RunningQuery } from '../../src/engine/query.js';
import { readLines, scratch } from './folders.js';

export const reading = { ts: t.timestamp(), usr: t.string(), tmp: t.double() };

export function changesByHand(stream) {
  return stream
    .withEventTime('ts')
    .groupByKey('usr')
    .flatMapGroupsWithState(function* (_, rows, state) {
      for (const row of rows) {
        if (row.tmp !== state.get()) yield row;
        state.update(row.tmp);
      }
    });
}

export const changesBuiltIn = (stream) => stream.withEventTime('ts').dropUnchanged({ key: 'usr', value: 'tmp' });
export const nowhere = foreachBatch(() => undefined);

/** Real timers, with a clock that shows `now()`. */
export const schedulerAt = (now) => ({ now, schedule: asyncScheduler.schedule.bind(asyncScheduler) });

/** Starts a job, and records what it gives and says. */
export async function start(job, environment = {}) {
  const seen = { rows: [], batches: [], progress: [], warnings: [] };
  const query = await RunningQuery.start(job.plan, {
    ...realEnvironment,
    log: (line) => seen.warnings.push(line),
    ...environment,
  });
  query.output$.subscribe((rows) => {
    seen.batches.push(rows);
    for (const row of rows) seen.rows.push(row);
  });
  query.progress$.subscribe((progress) => seen.progress.push(progress));
  return { query, ...seen };
}

export async function finish(job, environment = {}) {
  const run = await start(job, environment);
  await run.query.awaitTermination();
  return run;
}

/** Reads one file with a declared schema. */
export async function readFile(content, schema, options = {}, writeOptions = {}) {
  const at = scratch({ input: content });
  const job = readStream(fromFiles(at('input'), options), schema).writeStream(nowhere, {
    trigger: 'drain',
    rejected: at('rejected'),
    ...writeOptions,
  });
  return { ...(await finish(job)), rejected: readLines(at('rejected')) };
}

/** For `toMatchObject`: an error with this code, whose message has this part. */
export function failure(code, part = '') {
  return { code, message: typeof part === 'string' ? expect.stringContaining(part) : expect.stringMatching(part) };
}
