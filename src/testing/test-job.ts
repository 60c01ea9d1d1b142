import { type Duration, parseDuration } from '../base/duration.js';
import { MillraceError } from '../base/errors.js';
import { checkOptions, invalidOption } from '../base/options.js';
import { toRows } from '../columns/row-reader.js';
import { rejectLine } from '../connectors/folders/rejected.js';
import type { Environment } from '../contracts/context.js';
import type { Progress } from '../contracts/progress.js';
import type { QueryPlan } from '../engine/plan.js';
import type { CommittedBatch } from '../engine/report.js';
import { runRound } from '../engine/round.js';
import { Task } from '../engine/task.js';
import type { Job } from '../stream/job.js';
import type { NamedInput } from '../stream/types.js';
import { fakeEnvironment, fakePlan } from './fakes.js';
import { type StateEntry, stateEntries } from './state-entries.js';
import { TestInputs } from './test-inputs.js';

export interface TestBatch<Out, Outputs = Record<string, Out>> {
  /** The rows of all outputs, one after another. */
  readonly rows: Out[];
  /** The rows of each output, by its name. That of `writeStream` is `output`. */
  readonly outputs: { readonly [Name in keyof Outputs]: Outputs[Name][] };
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

/** The rows of any of a job's sources. */
export type InputRow<In> = In extends NamedInput<string, infer Row> ? Given<Row> : Given<In>;

/** A value for each source, by its name. */
export type BySource<In, Kind extends keyof ForSource<In>> = {
  readonly [Each in In as Each extends NamedInput<infer Name, unknown> ? Name : 'source']?: ForSource<Each>[Kind];
};

interface ForSource<In> {
  rows: readonly InputRow<In>[];
  arbitrary: Makes<InputRow<In> | readonly InputRow<In>[]>;
}

/** The shape of a fast-check arbitrary, so that these types work where fast-check is not installed. */
export interface Makes<Value> {
  generate(...given: never[]): { readonly value: Value };
}

export interface TestDriver<In, Out, Outputs = Record<string, Out>> {
  /**
   * Runs these rows as one batch: a list, or for several sources a list for each name. Unless `settle` is false, the
   * batches for the watermark and for timers follow.
   */
  add(
    rows: readonly InputRow<In>[] | BySource<In, 'rows'>,
    options?: { readonly settle?: boolean },
  ): Promise<TestBatch<Out, Outputs>[]>;
  advanceClock(duration: Duration): Promise<TestBatch<Out, Outputs>[]>;
  /** Declares the input finished. */
  drain(): Promise<TestBatch<Out, Outputs>[]>;
  /** Stops the query, and recovers it from its checkpoint. It runs no batch. */
  restart(): Promise<void>;
  /** The committed state of every key. */
  state(): Promise<StateEntry[]>;
  stop(): Promise<void>;
}

/** Runs a job on the real engine, with fakes for its sources, its sinks, the disk and the clock, which starts at `now`. */
export async function testJob<In, Out, Outputs>(
  job: Job<In, Out, Outputs>,
  options: { readonly now?: number | Date } = {},
): Promise<TestDriver<In, Out, Outputs>> {
  checkOptions('testJob', options, ['now']);
  if (!job?.plan) throw invalidOption('The first argument of testJob', job, 'what writeStream returns');
  const now = Number(options.now ?? Date.now());
  if (!Number.isFinite(now)) throw invalidOption('now', options.now, 'epoch milliseconds or a Date');
  const driver = new Driver<In, Out, Outputs>(job.plan, now);
  await driver.restart();
  return driver;
}

function toTestBatch<Out, Outputs>({ outputs, rejects, progress }: CommittedBatch): TestBatch<Out, Outputs> {
  const byName = Array.from(outputs, ([name, rows]) => [name, toRows(rows) as Out[]] as const);
  return {
    rows: byName.flatMap(([, rows]) => rows),
    outputs: Object.fromEntries(byName) as TestBatch<Out, Outputs>['outputs'],
    rejected: rejects.map((reject) => JSON.parse(rejectLine(reject))),
    progress,
  };
}

class Driver<In, Out, Outputs> implements TestDriver<In, Out, Outputs> {
  private readonly inputs: TestInputs;
  private readonly plan: QueryPlan;
  private readonly environment: Environment;
  private task: Task | undefined;
  private stopped = false;
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    plan: QueryPlan,
    private now: number,
  ) {
    this.inputs = new TestInputs(plan.sources);
    const environment = fakeEnvironment(() => this.now);
    this.plan = { ...fakePlan(plan, ({ name }) => this.inputs.sourceFor(name)), checkpoint: 'checkpoint' };
    // The disk store keeps nothing in memory, so that every batch exercises its disk.
    this.environment = { ...environment, compaction: { ...environment.compaction, hotBytes: 0 } };
  }

  add(rows: unknown, options: { readonly settle?: boolean } = {}): Promise<TestBatch<Out, Outputs>[]> {
    const { inputs } = this;
    return this.batches(async function* (task) {
      checkOptions('add', options, ['settle']);
      const turns = inputs.turnsOf(rows);
      for (const [i, give] of turns.entries()) {
        const isLast = i === turns.length - 1;
        give();
        yield* runRound(task, { mode: 'now', needsBatch: isLast, passesTime: isLast && options.settle !== false });
      }
    });
  }

  advanceClock(duration: Duration): Promise<TestBatch<Out, Outputs>[]> {
    return this.batches((task) => {
      this.now += parseDuration(duration, 'The argument of advanceClock');
      return task.passTime();
    });
  }

  drain(): Promise<TestBatch<Out, Outputs>[]> {
    const { inputs } = this;
    return this.batches(async function* (task) {
      if (inputs.endBackfills()) yield* runRound(task, { mode: 'now', passesTime: false });
      yield* task.drain();
    });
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
  private batches(run: (task: Task) => AsyncIterable<CommittedBatch>): Promise<TestBatch<Out, Outputs>[]> {
    return this.enqueue(async () => {
      const task = await this.open();
      try {
        const batches = [(await task.rerun()) ?? []].flat().map(toTestBatch<Out, Outputs>);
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
