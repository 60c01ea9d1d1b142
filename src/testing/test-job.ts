import { type Duration, parseDuration } from '../base/duration.js';
import { MillraceError } from '../base/errors.js';
import { checkOptions, invalidOption } from '../base/options.js';
import { Subject } from '../base/rx.js';
import { toRows } from '../columns/row-reader.js';
import { rejectLine } from '../connectors/folders/rejected.js';
import { fromObservable } from '../connectors/observable.js';
import type { Environment } from '../contracts/context.js';
import type { Progress } from '../contracts/progress.js';
import type { CommittedBatch } from '../engine/batch.js';
import type { QueryPlan } from '../engine/plan.js';
import { runRound } from '../engine/round.js';
import { Task } from '../engine/task.js';
import type { Job } from '../stream/job.js';
import { fakeEnvironment, fakePlan } from './fakes.js';
import { type StateEntry, stateEntries } from './state-entries.js';

export interface TestBatch<Out> {
  readonly rows: Out[];
  /** The rejected rows as the rejected folder would have them, late rows included. */
  readonly rejected: {
    readonly kind: 'unreadable' | 'late' | 'failed' | 'refused' | 'gap';
    readonly reason: string;
    readonly position: { readonly source: string; readonly line: number } | null;
    readonly raw?: string;
    readonly values?: Record<string, unknown>;
  }[];
  readonly progress: Progress;
}

/** A row as a test writes it: a column that may be null may be left out. */
export type Given<In> = { [Name in keyof In as null extends In[Name] ? never : Name]: In[Name] } & Partial<In>;

export interface TestDriver<In, Out> {
  /** Runs these rows as one batch. Unless `settle` is false, the batches for the watermark and for timers follow. */
  add(rows: readonly Given<In>[], options?: { readonly settle?: boolean }): Promise<TestBatch<Out>[]>;
  advanceClock(duration: Duration): Promise<TestBatch<Out>[]>;
  /** Declares the input finished. */
  drain(): Promise<TestBatch<Out>[]>;
  /** Stops the query, and recovers it from its checkpoint. It runs no batch. */
  restart(): Promise<void>;
  /** The committed state of every key. */
  state(): Promise<StateEntry[]>;
  stop(): Promise<void>;
}

/** Runs a job on the real engine, with fakes for its source, its sinks, the disk and the clock, which starts at `now`. */
export async function testJob<In, Out>(
  job: Job<In, Out>,
  options: { readonly now?: number | Date } = {},
): Promise<TestDriver<In, Out>> {
  checkOptions('testJob', options, ['now']);
  if (!job?.plan) throw invalidOption('The first argument of testJob', job, 'what writeStream returns');
  const now = Number(options.now ?? Date.now());
  if (!Number.isFinite(now)) throw invalidOption('now', options.now, 'epoch milliseconds or a Date');
  const driver = new Driver<In, Out>(job.plan, now);
  await driver.restart();
  return driver;
}

function toTestBatch<Out>({ rows, rejects, progress }: CommittedBatch): TestBatch<Out> {
  return { rows: toRows(rows) as Out[], rejected: rejects.map((reject) => JSON.parse(rejectLine(reject))), progress };
}

class Driver<In, Out> implements TestDriver<In, Out> {
  private readonly items$ = new Subject<object>();
  private readonly plan: QueryPlan;
  private readonly environment: Environment;
  private task: Task | undefined;
  private stopped = false;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    plan: QueryPlan,
    private now: number,
  ) {
    const source = fromObservable(this.items$, { maxBuffered: Number.MAX_SAFE_INTEGER });
    const environment = fakeEnvironment(() => this.now);
    this.plan = { ...fakePlan(plan, source), checkpoint: 'checkpoint' };
    // The disk store keeps nothing in memory, so that every batch exercises its disk.
    this.environment = { ...environment, compaction: { ...environment.compaction, hotBytes: 0 } };
  }

  add(rows: readonly Given<In>[], options: { readonly settle?: boolean } = {}): Promise<TestBatch<Out>[]> {
    const items$ = this.items$;
    return this.batches(async function* (task) {
      if (!Array.isArray(rows)) throw invalidOption('The first argument of add', rows, 'an array of rows');
      checkOptions('add', options, ['settle']);
      for (const row of rows) items$.next(row);
      yield* runRound(task, { mode: 'now', needsBatch: true, passesTime: options.settle !== false });
    });
  }

  advanceClock(duration: Duration): Promise<TestBatch<Out>[]> {
    return this.batches((task) => {
      this.now += parseDuration(duration, 'The argument of advanceClock');
      return task.passTime();
    });
  }

  drain(): Promise<TestBatch<Out>[]> {
    return this.batches((task) => task.drain());
  }

  restart(): Promise<void> {
    return this.enqueue(async () => {
      await this.close();
      await this.open();
    });
  }

  state(): Promise<StateEntry[]> {
    return this.enqueue(async () => stateEntries(await this.open()));
  }

  stop(): Promise<void> {
    return this.enqueue(async () => {
      this.stopped = true;
      await this.close();
    });
  }

  /** A failure ends the query, as it would a real one. The next call recovers, and runs the failed batch again. */
  private batches(run: (task: Task) => AsyncIterable<CommittedBatch>): Promise<TestBatch<Out>[]> {
    return this.enqueue(async () => {
      const task = await this.open();
      try {
        const batches = [(await task.rerun()) ?? []].flat().map(toTestBatch<Out>);
        for await (const committed of run(task)) batches.push(toTestBatch(committed));
        return batches;
      } catch (error) {
        await this.close();
        throw error;
      }
    });
  }

  private enqueue<T>(work: () => Promise<T>): Promise<T> {
    const result = this.queue.then(work);
    this.queue = result.catch(() => undefined);
    return result;
  }

  private async open(): Promise<Task> {
    if (this.stopped)
      throw new MillraceError('INVALID_OPTION', 'This driver has been stopped. Call testJob for a new one.');
    this.task ??= await Task.open(this.plan, this.environment);
    return this.task;
  }

  private async close(): Promise<void> {
    await this.task?.close();
    this.task = undefined;
  }
}
