import { availableParallelism } from 'node:os';
import type { Worker } from 'node:worker_threads';
import { lazyModule, requireModule } from '../base/lazy.js';
import { decodePiece } from './decode.js';
import type { Decoded, Piece, Plan } from './piece.js';

const threads = lazyModule<typeof import('node:worker_threads')>('node:worker_threads');

const MAX_THREADS = 4;
// A thread takes about as long to start and warm up as this much input takes to decode.
const BYTES_WORTH_A_THREAD = 8 * 2 ** 20;
const BYTES_WORTH_A_MESSAGE = 64 * 2 ** 10;

interface Thread {
  readonly worker: Worker;
  readonly waiting: { resolve(result: Decoded): void; reject(error: unknown): void }[];
}

/** Decodes on this thread while input is small, and on others once it is not. */
export class DecodePool {
  private threads: Thread[] | undefined;
  private bytes = 0;

  /** Says that this much input is on its way. */
  expect(bytes: number): void {
    if (bytes >= BYTES_WORTH_A_THREAD) this.threads ??= startThreads();
  }

  /** A piece in shared memory reaches a thread without a copy. */
  async decode(piece: Piece, plan: Plan): Promise<Decoded> {
    if (piece.length >= BYTES_WORTH_A_MESSAGE) this.bytes += piece.length;
    this.expect(this.bytes);
    if (!this.threads?.length || piece.length < BYTES_WORTH_A_MESSAGE) return decodePiece(piece, plan);
    const { worker, waiting } = this.threads.reduce((best, each) =>
      each.waiting.length < best.waiting.length ? each : best,
    );
    return new Promise((resolve, reject) => {
      waiting.push({ resolve, reject });
      worker.ref();
      worker.postMessage({ piece, plan });
    });
  }

  async close(): Promise<void> {
    const running = this.threads ?? [];
    this.threads = [];
    await Promise.all(running.map(({ worker }) => worker.terminate()));
  }
}

function startThreads(): Thread[] {
  const cores = availableParallelism();
  const script = workerScript();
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
  const fail = (error: unknown): void => {
    for (const { reject } of waiting.splice(0)) reject(error);
  };
  worker.on('message', (decoded: Decoded) => {
    waiting.shift()?.resolve(decoded);
    if (waiting.length === 0) worker.unref();
  });
  worker.on('error', fail);
  worker.on('exit', () => fail(new Error('A decoding thread has stopped.')));
  worker.unref();
  return { worker, waiting };
}
