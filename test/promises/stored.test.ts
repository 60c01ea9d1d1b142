// Checkpoints and outputs as a release left them after a crash. Each must go on to the rows that were recorded with it.
import { existsSync, readdirSync } from 'node:fs';
import { fromFiles, readStream } from 'millrace';
import { expect, test } from 'vitest';
import { asyncScheduler } from '../../src/base/rx.js';
import { realEnvironment } from '../../src/engine/process.js';
import { cli } from '../support/cli.js';
import { duckdb, literal } from '../support/duckdb.js';
import { readLines, save, scratch } from '../support/folders.js';
import { finish } from '../support/jobs.js';
import { filesOf, record, recordingsOf, unpack } from '../support/recordings.js';
import { jobs, schema } from './stored-jobs.js';

const START = Date.UTC(2024, 0, 1, 23, 57);
const CRASH = 4;
const CHANGES = 'changes in --key id --time ts --value value --watermark 1m --out out --format jsonl';

function addInput(at, minute) {
  const lines = Array.from({ length: 6 }, (_, i) => {
    const n = 6 * minute + i;
    return `${new Date(START + 10_000 * n - (n % 4) * 15_000).toISOString()},${'abc'[(n * n + minute) % 3]},${n % 7 ? n % 2 : ''}\n`;
  });
  save(at(`in/${minute}.csv`), `ts,id,value\n${lines.join('')}unreadable,a,1\n`);
}

function run(at, name, minute, options, disk = realEnvironment.disk) {
  const [stream, sinks] = jobs[name](readStream(fromFiles(at('in')), schema), at);
  return finish(stream.writeStream(sinks, { trigger: 'availableNow', retainBatches: 2, ...options }), {
    disk,
    scheduler: { now: () => START + 60_000 * (minute + 1), schedule: asyncScheduler.schedule.bind(asyncScheduler) },
    compaction: { ...realEnvironment.compaction, deltas: 2, positions: 2 },
  });
}

async function goOn(at, name, stateStore) {
  await run(at, name, CRASH, { stateStore });
  addInput(at, CRASH + 1);
  await run(at, name, CRASH + 1, { stateStore, trigger: 'drain' });
  return resultOf(at);
}

async function resultOf(at) {
  const counts = {};
  for (const [folder, glob] of Object.entries({ rolled: '*.parquet', parts: '**/*.csv' })) {
    if (!existsSync(at(folder))) continue;
    const [{ rows }] = await duckdb(`SELECT count(*)::INT AS rows FROM ${literal(`${at(folder)}/${glob}`)}`);
    counts[folder] = rows;
  }
  return { rows: readLines(at('out')), rejected: readLines(at('out_rejected')).length, ...counts };
}

async function goOnByCommand(at) {
  addInput(at, CRASH + 1);
  expect((await cli(at(), `${CHANGES} --drain`)).status).toBe(0);
  const fates = (await cli(at(), 'why out_checkpoint --key a --json')).rows().map(({ fate }) => fate);
  return { ...(await resultOf(at)), fates };
}

/**
 * The release that was recorded kept c's row of 00:01:30, which comes a batch after c's row of 00:01:40. For
 * dropUnchanged that row is late, with or without a watermark.
 */
function corrected(name, result) {
  if (name !== 'dropUnchanged' && name !== 'every file sink') return result;
  const rows = result.rows.filter(({ id, ts }) => id !== 'c' || ts !== '2024-01-02T00:01:30.000Z');
  const counts = name === 'every file sink' ? { rolled: rows.length, parts: rows.length } : {};
  return { rows, rejected: result.rejected + result.rows.length - rows.length, ...counts };
}

const recordings = recordingsOf('stored');

test.each(recordings)('$file: $name, $moment, $stateStore', async ({ name, stateStore, files, result }) => {
  const at = unpack(files);
  expect(result.rows.length).toBeGreaterThan(2);
  expect(await (name === 'changes' ? goOnByCommand(at) : goOn(at, name, stateStore))).toEqual(corrected(name, result));
});

test.each(['memory', 'disk'])(
  'state and why read a history of format 1 that the %s store has continued',
  async (store) => {
    const { files, result } = recordings.find(({ name, file }) => name === 'changes' && file.includes('format-1'));
    const at = unpack(files);
    const stateAt = async (flags = '') => (await cli(at(), `state out_checkpoint --json ${flags}`.trim())).rows();
    const before = await stateAt();
    const lastOldBatch = Math.max(...readdirSync(at('out_checkpoint/commits')).map(Number));
    addInput(at, CRASH + 1);
    expect((await cli(at(), `${CHANGES} --drain --state-store ${store}`)).status).toBe(0);
    expect(before).toHaveLength(3);
    expect(await stateAt(`--batch ${lastOldBatch}`)).toEqual(before);
    const lastKept = (key) => readLines(at('out')).findLast(({ id }) => id === key);
    expect((await stateAt()).map(({ key, value }) => [key, value.value])).toEqual(
      [...'abc'].map((key) => [key, lastKept(key).value]),
    );
    const why = await cli(at(), 'why out_checkpoint --key a --json');
    expect([why.rows().map(({ fate }) => fate), why.stderr]).toEqual([
      result.fates,
      expect.stringMatching(/^18 rows: [^\n]*\n$/),
    ]);
  },
);

test('every job has been recorded', () => {
  expect(Object.keys(jobs).filter((name) => !recordings.some((each) => each.name === name))).toEqual([]);
});

/** A disk that stops for good at the commit, which leaves a batch `planned`, or just after it, which leaves one `staged`. */
function stoppingDisk(moment) {
  const { disk } = realEnvironment;
  let hasStopped = false;
  const guard =
    (call) =>
    (...args) =>
      hasStopped ? Promise.reject(new Error('stopped')) : call(...args);
  const rename = async (from, to) => {
    hasStopped = /commits.\d+$/.test(to);
    if (!hasStopped || moment === 'staged') await disk.rename(from, to);
    if (hasStopped) throw new Error('stopped');
  };
  return { ...disk, rename: guard(rename), remove: guard(disk.remove), writeNew: guard(disk.writeNew) };
}

test.runIf(process.env.RECORD)('records this format', { timeout: 0 }, async () => {
  const made = [];
  for (const [i, name] of Object.keys(jobs).entries()) {
    const upToCrash = async (stateStore) => {
      const at = scratch();
      for (let minute = 0; minute <= CRASH; minute++) {
        addInput(at, minute);
        if (minute < CRASH) await run(at, name, minute, { stateStore });
      }
      return at;
    };
    const result = await goOn(await upToCrash('memory'), name, 'memory');
    for (const [j, moment] of ['planned', 'staged'].entries()) {
      const stateStore = (i + j) % 2 ? 'disk' : 'memory';
      const at = await upToCrash(stateStore);
      await expect(run(at, name, CRASH, { stateStore }, stoppingDisk(moment))).rejects.toThrow('stopped');
      made.push({ name, moment, stateStore, files: filesOf(at), result });
    }
  }
  const at = scratch();
  for (let minute = 0; minute <= CRASH; minute++) {
    addInput(at, minute);
    await cli(at(), CHANGES);
  }
  made.push({
    name: 'changes',
    moment: 'stopped',
    stateStore: 'memory',
    files: filesOf(at),
    result: await goOnByCommand(at),
  });
  record('stored', made);
});
