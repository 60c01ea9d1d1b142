import type { Worker } from 'node:worker_threads';
import { usableCores } from '../../base/cores.js';
import { lazyModule, requireModule } from '../../base/lazy.js';
import type { ChunkBytes, DecodedChunk, DecodeSpec } from './chunk.js';
import { decodeChunk } from './decode.js';
import { kernel } from './kernel.js';

const threads = lazyModule<typeof import('node:worker_threads')>('node:worker_threads');

const MAX_THREADS = 4;
// A thread takes about as long to start and warm up as this much input takes to decode.
const BYTES_WORTH_A_THREAD = 8 * 2 ** 20;
const BYTES_WORTH_A_MESSAGE = 64 * 2 ** 10;

interface Thread {
  readonly worker: Worker;
  readonly waiting: DecodeRequest[];
  hasStopped: boolean;
}

/** A piece that was sent to a thread. Whoever first sets `claim`, which is shared, decodes it. */
interface DecodeRequest {
  readonly chunk: ChunkBytes;
  readonly spec: DecodeSpec;
  readonly claim: Int32Array;
  resolve(result: DecodedChunk): void;
  reject(error: unknown): void;
}

const sentRequests = new Set<DecodeRequest>();
// One set for the process, however many queries or tasks it runs.
const shared = { threads: [] as Thread[], users: new Set<DecodePool>() };

export const canHelpDecode = (): boolean => sentRequests.size > 0;

/** For a caller that would otherwise wait: decodes one piece that no thread has begun. */
export function helpDecode(): void {
  for (const request of sentRequests) if (decodeHere(request)) return;
}

/** False if a thread has begun it. */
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

/** Decodes on this thread while input is small, and on others once it is not. */
export class DecodePool {
  private threads: Thread[] | undefined;
  private bytes = 0;

  /** Says that this much input is on its way. */
  expect(bytes: number): void {
    if (bytes >= BYTES_WORTH_A_THREAD) this.threads ??= borrowThreads(this);
  }

  /** A piece in shared memory reaches a thread without a copy. */
  async decode(chunk: ChunkBytes, spec: DecodeSpec): Promise<DecodedChunk> {
    if (chunk.length >= BYTES_WORTH_A_MESSAGE) this.bytes += chunk.length;
    this.expect(this.bytes);
    // One that died while it had no work would never answer.
    this.threads &&= this.threads.filter(({ hasStopped }) => !hasStopped);
    if (!this.threads?.length || chunk.length < BYTES_WORTH_A_MESSAGE) return decodeChunk(chunk, spec);
    const { worker, waiting } = this.threads.reduce((best, thread) =>
      thread.waiting.length < best.waiting.length ? thread : best,
    );
    return new Promise((resolve, reject) => {
      const request = { chunk, spec, claim: new Int32Array(new SharedArrayBuffer(4)), resolve, reject };
      waiting.push(request);
      sentRequests.add(request);
      worker.ref();
      worker.postMessage({ chunk, spec, claim: request.claim });
    });
  }

  /** Gives the threads and their memory back, until there is much to decode again. */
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
  // Where there is address space for only one kernel, this thread must be the one to get it.
  kernel();
  // This thread has as much to do as a decoding one, and needs a core of its own.
  return script ? Array.from({ length: Math.min(cores - 1, MAX_THREADS) }, () => startThread(script)) : [];
}

/** Undefined where an application's bundler has left the file behind. */
function workerScript(): string | undefined {
  try {
    return requireModule.resolve('#decode-worker');
  } catch {
    return undefined;
  }
}

function startThread(script: string): Thread {
  // No flags are inherited: --input-type or a loader would stop it from starting.
  // Its garbage is mostly buffers, which a small young generation frees soon.
  const worker = new (threads().Worker)(script, { execArgv: [], resourceLimits: { maxYoungGenerationSizeMb: 2 } });
  const waiting: Thread['waiting'] = [];
  const thread = { worker, waiting, hasStopped: false };
  const fail = (error: unknown): void => {
    const isClosing = thread.hasStopped;
    thread.hasStopped = true;
    for (const request of waiting.splice(0)) {
      // A thread that could not start, as for lack of address space, leaves its work to this one.
      if (isClosing || !decodeHere(request)) request.reject(error);
      sentRequests.delete(request);
    }
  };
  worker.on('message', (decoded: DecodedChunk | null) => {
    const request = waiting.shift() as DecodeRequest;
    sentRequests.delete(request);
    if (decoded) request?.resolve(decoded);
    // One that is being ended has to keep the process alive until it has, or that would exit in the middle of a close.
    if (waiting.length === 0 && !thread.hasStopped) worker.unref();
  });
  worker.on('error', fail);
  worker.on('exit', () => fail(new Error('A decoding thread has stopped.')));
  worker.unref();
  return thread;
}
