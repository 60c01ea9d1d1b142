import { randomBytes } from 'node:crypto';
import { totalmem } from 'node:os';
import { messageOf } from '../base/errors.js';
import { lazyModule } from '../base/lazy.js';
import { logNotice } from '../base/log.js';
import { asyncScheduler } from '../base/rx.js';
import type { Environment } from '../contracts/context.js';
import { nodeDisk } from '../storage/node-disk.js';
import type { Launched } from './query.js';

const v8 = lazyModule<typeof import('node:v8')>('node:v8');
const memoryBytes = Math.min(totalmem(), process.constrainedMemory?.() || Number.POSITIVE_INFINITY);

export const realEnvironment: Environment = {
  disk: nodeDisk,
  openBucket: async (name) => (await import('../storage/s3/bucket.js')).openBucket(name, asyncScheduler),
  scheduler: asyncScheduler,
  randomId: () => randomBytes(16).toString('hex'),
  log: (line) => void process.stderr.write(`${line}\n`),
  memoryBytes,
  heapBytes: () => v8().getHeapStatistics().heap_size_limit,
  // The rest of the memory is for batches, and for the copy that is made while state grows.
  stateBytes: memoryBytes / 3,
  compaction: { deltas: 10, positions: 64, segments: 16, hotBytes: 32 * 2 ** 20 },
};

type Watched = Pick<Launched, 'stop' | 'ended' | 'isWatched'>;

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;
const GRACE_MILLIS = 2000;
const running = new Set<Watched>();
const unseenFailures = new Set<Watched>();

// The handlers go at once, so that a second signal ends the process as it usually would.
function stopAll(signal: NodeJS.Signals): void {
  for (const each of SIGNALS) process.off(each, stopAll);
  const isOursAlone = process.listenerCount(signal) === 0;
  void Promise.all([...running].map((query) => query.stop())).then(() => {
    // The signal was meant to end the program. If something else keeps the program alive, the signal is raised again.
    if (isOursAlone) setTimeout(() => process.kill(process.pid, signal), GRACE_MILLIS).unref();
  });
}

function failIfUnseen(): void {
  if ([...unseenFailures].some((query) => !query.isWatched)) process.exitCode ||= 1;
}

/** Stops a query cleanly on SIGINT and SIGTERM, and reports its failure if nobody waits for it. */
export function attachToProcess(query: Watched, { log }: Environment): void {
  for (const signal of SIGNALS) process.off(signal, stopAll).on(signal, stopAll);
  running.add(query);
  void query.ended.then((failure) => {
    running.delete(query);
    if (running.size === 0) for (const signal of SIGNALS) process.off(signal, stopAll);
    if (!failure || query.isWatched) return;
    logNotice(log, `the query has stopped: ${messageOf(failure.error)}`);
    if (unseenFailures.size === 0) process.on('exit', failIfUnseen);
    unseenFailures.add(query);
  });
}
