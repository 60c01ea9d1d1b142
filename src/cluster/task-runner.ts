import type { Subject } from 'rxjs';
import { fenced, hasCode, Interrupted } from '../base/errors.js';
import { sleep } from '../base/rx.js';
import { mayBeFenced } from '../checkpoint/fencing.js';
import type { Environment, TaskLease } from '../contracts/context.js';
import type { Progress } from '../contracts/progress.js';
import type { QueryPlan } from '../engine/plan.js';
import { RunningQuery } from '../engine/query.js';
import type { Pending } from '../engine/warnings.js';
import type { MembershipClient } from './membership/client.js';

// A fault that a stale owner's clean-up has caused is gone by the next try. Real damage is not.
const RETRIES_IF_MAYBE_FENCED = 2;

type Failure = { error: unknown } | undefined;

interface TaskRunnerOptions<Out> extends Pick<TaskLease, 'queryId' | 'task'> {
  readonly environment: Environment;
  readonly membership: MembershipClient;
  readonly output: Subject<Out[]>;
  /** Makes a new plan for each try. */
  plan(): QueryPlan;
  onProgress(progress: Progress): void;
}

/** Runs one task while it is assigned here. If another owner fences the task, it recovers from that owner's work. */
export class TaskRunner<Out> {
  readonly ended: Promise<Failure>;
  /** Whether the group may have given the task to another instance already. */
  isLost = false;
  isStopping = false;
  /** Stops the current try. */
  private stopper = new AbortController();
  private opening: Promise<RunningQuery<Out>> | undefined;
  private query: RunningQuery<Out> | undefined;
  private retries = 0;

  constructor(private readonly options: TaskRunnerOptions<Out>) {
    this.ended = this.run();
  }

  get pending(): Pending | undefined {
    return this.query?.pending;
  }

  /** Lets the running batch finish first. */
  stop(): void {
    this.isStopping = true;
    void this.query?.stop();
    this.stopper.abort();
  }

  /** False if the task has failed or ended instead. It may yet recover from a failure. */
  async processAllAvailable(): Promise<boolean> {
    try {
      const query = await this.opening;
      await query?.processAllAvailable();
      return query !== undefined && !this.isStopping;
    } catch {
      return false;
    }
  }

  private async run(): Promise<Failure> {
    const { scheduler, randomId } = this.options.environment;
    while (!this.isStopping) {
      const failure = await this.runOnce().catch((error: unknown) => ({ error }));
      if (!failure || this.isLost || failure.error instanceof Interrupted) return undefined;
      const { error } = failure;
      if (!hasCode(error, 'CHECKPOINT_LOCKED') && !(mayBeFenced(error) && this.retries++ < RETRIES_IF_MAYBE_FENCED))
        return failure;
      // The pause is random, so that two owners do not keep fencing each other.
      await sleep(50 + Number.parseInt(randomId().slice(0, 2), 16), scheduler);
    }
    return undefined;
  }

  private async runOnce(): Promise<Failure> {
    const { queryId, task, environment, output, plan, onProgress } = this.options;
    this.stopper = new AbortController();
    this.query = undefined;
    const lease = { queryId, task, stopper: this.stopper, confirm: () => this.confirm() };
    this.opening = this.confirm().then(() => RunningQuery.start({ ...plan(), lease }, environment, { output }));
    this.query = await this.opening;
    this.query.progress$.subscribe((progress) => {
      this.retries = 0;
      onProgress(progress);
    });
    if (this.isStopping) void this.query.stop();
    return this.query.ended;
  }

  private async confirm(): Promise<void> {
    if (!this.isLost)
      await this.options.membership.confirm(this.stopper.signal).catch((error) => this.isLost || Promise.reject(error));
    if (this.isLost) throw fenced(`The task ${this.options.task} was given to another instance`);
  }
}
