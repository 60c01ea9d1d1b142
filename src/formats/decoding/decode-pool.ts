import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Worker } from 'node:worker_threads';
import { usableCores } from '../../base/cores.js';
import { lazyModule, requireModule } from '../../base/lazy.js';
import { HASH_SEED } from '../../columns/key-hashes.js';
import type { ChunkBytes, DecodedChunk, DecodeSpec } from './chunk.js';
import { decodeChunk } from './decode.js';
import { kernel } from './kernel.js';

export const threads = lazyModule<typeof import('node:worker_threads')>('node:worker_threads');

const MAX_THREADS = 4;
// A thread takes about as long to start and warm up as this much input takes to decode.
const BYTES_WORTH_A_THREAD = 8 * 2 ** 20;
const BYTES_WORTH_A_MESSAGE = 64 * 2 ** 10;

interface Thread {
  readonly worker: Worker;
  readonly waiting: DecodeRequest[];
  hasStopped: boolean;
}

/** A chunk that was sent to a thread. The first thread to set the shared `claim` decodes it, the main one too. */
export interface DecodeMessage {
  readonly chunk: ChunkBytes;
  readonly spec: DecodeSpec;
  readonly claim: Int32Array;
}

interface DecodeRequest extends DecodeMessage {
  resolve(result: DecodedChunk): void;
  reject(error: unknown): void;
}

const sentRequests = new Set<DecodeRequest>();
// The process has one set of threads, however many queries or tasks it runs.
const shared = { threads: [] as Thread[], users: new Set<DecodePool>() };

/** While the threads are behind, a caller that would otherwise wait decodes chunks that no thread has begun. */
export async function helpDecodeUntil(isDone: () => boolean): Promise<void> {
  while (!isDone() && sentRequests.size > 0) {
    await nextTurn();
    if (!isDone()) for (const request of sentRequests) if (decodeHere(request)) break;
  }
}

/** Undefined unless a source has enough input to keep threads running. */
export function leastBusyWorker(): Worker | undefined {
  return leastBusy(shared.threads.filter(({ hasStopped }) => !hasStopped))?.worker;
}

function leastBusy(all: readonly Thread[]): Thread | undefined {
  return all.toSorted((a, b) => a.waiting.length - b.waiting.length)[0];
}

/** Decodes a request on the main thread. False if another thread has claimed it. */
function decodeHere(request: DecodeRequest): boolean {
  sentRequests.delete(request);
  if (Atomics.exchange(request.claim, 0, 1) === 1) return false;
  try {
    request.resolve(decodeChunk(request.chunk, request.spec));
  } catch (error) {
    request.reject(error);
  }
  return true;
}

/** Decodes on the main thread while input is small, and on worker threads once it is large. */
export class DecodePool {
  private threads: Thread[] | undefined;
  private bytes = 0;

  /** Starts the threads early, if the `bytes` that are on their way are worth it. */
  expect(bytes: number): void {
    if (bytes >= BYTES_WORTH_A_THREAD) this.threads ??= borrowThreads(this);
  }

  /** A chunk in shared memory reaches a thread without a copy. */
  async decode(chunk: ChunkBytes, spec: DecodeSpec): Promise<DecodedChunk> {
    if (chunk.length >= BYTES_WORTH_A_MESSAGE) this.bytes += chunk.length;
    this.expect(this.bytes);
    // A thread that died while it had no work would never answer.
    this.threads &&= this.threads.filter(({ hasStopped }) => !hasStopped);
    const thread = chunk.length >= BYTES_WORTH_A_MESSAGE ? leastBusy(this.threads ?? []) : undefined;
    if (!thread) return decodeChunk(chunk, spec);
    const { worker, waiting } = thread;
    return new Promise((resolve, reject) => {
      const request = { chunk, spec, claim: new Int32Array(new SharedArrayBuffer(4)), resolve, reject };
      waiting.push(request);
      sentRequests.add(request);
      worker.ref();
      worker.postMessage({ chunk, spec, claim: request.claim });
    });
  }

  /** Frees the threads and their memory, until there is much to decode again. */
  async releaseThreads(): Promise<void> {
    this.threads = undefined;
    this.bytes = 0;
    await this.returnThreads();
  }

  async close(): Promise<void> {
    this.threads = [];
    await this.returnThreads();
  }

  private async returnThreads(): Promise<void> {
    if (!shared.users.delete(this) || shared.users.size > 0) return;
    const threads = shared.threads.splice(0);
    for (const thread of threads) thread.hasStopped = true;
    await Promise.all(threads.map(({ worker }) => worker.terminate()));
  }
}

function borrowThreads(user: DecodePool): Thread[] {
  if (shared.threads.every(({ hasStopped }) => hasStopped)) shared.threads = startThreads();
  shared.users.add(user);
  return shared.threads;
}

function startThreads(): Thread[] {
  const cores = usableCores();
  const script = workerScript();
  // If there is address space for only one kernel, the main thread must get it.
  kernel();
  // The main thread has as much to do as a decoding one, and needs a core of its own.
  return script ? Array.from({ length: Math.min(cores - 1, MAX_THREADS) }, () => startThread(script)) : [];
}

/** The worker's path. Undefined if an application's bundler has left the file behind. */
function workerScript(): string | undefined {
  try {
    return requireModule.resolve('#decode-worker');
  } catch {
    return undefined;
  }
}

function startThread(script: string): Thread {
  // The worker inherits no flags, since --input-type or a loader would stop it from starting.
  // Its garbage is mostly buffers, which a small young generation frees soon.
  const worker = new (threads().Worker)(script, {
    workerData: { hashSeed: HASH_SEED },
    execArgv: [],
    resourceLimits: { maxYoungGenerationSizeMb: 2 },
  });
  const waiting: Thread['waiting'] = [];
  const thread = { worker, waiting, hasStopped: false };
  const fail = (error: unknown): void => {
    const isClosing = thread.hasStopped;
    thread.hasStopped = true;
    for (const request of waiting.splice(0)) {
      // A thread that could not start, as for lack of address space, leaves its work to the main thread.
      if (isClosing || !decodeHere(request)) request.reject(error);
      sentRequests.delete(request);
    }
  };
  worker.on('message', (decoded: DecodedChunk | null) => {
    const request = waiting.shift() as DecodeRequest;
    sentRequests.delete(request);
    if (decoded) request?.resolve(decoded);
    // A thread that is being terminated must keep the process alive, or it would exit in the middle of `close`.
    if (waiting.length === 0 && !thread.hasStopped) worker.unref();
  });
  worker.on('error', fail);
  worker.on('exit', () => fail(new Error('A decoding thread has stopped.')));
  worker.unref();
  return thread;
}
