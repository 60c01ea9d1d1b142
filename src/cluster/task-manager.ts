import type { Subject } from 'rxjs';
import { hasCode } from '../base/errors.js';
import { logNotice } from '../base/log.js';
import { sleep } from '../base/rx.js';
import { plural, printable } from '../base/text.js';
import type { Environment, Warn } from '../contracts/context.js';
import type { Progress } from '../contracts/progress.js';
import { keepsRunning, type QueryPlan } from '../engine/plan.js';
import type { Pending } from '../engine/warnings.js';
import { type GroupMetadata, partitionsByStage, topicsByStage } from './group-metadata.js';
import { clientOptionsOf } from './input-topics.js';
import type { Assignment } from './membership/assignment.js';
import { MembershipClient } from './membership/client.js';
import { tasksOf } from './stages.js';
import { type GroupContext, planTask } from './task-plans.js';
import { TaskRunner } from './task-runner.js';

const RETRY_MILLIS = 50;

interface TaskManagerOptions<Out> {
  readonly plan: QueryPlan;
  readonly metadata: GroupMetadata;
  readonly group: GroupContext;
  readonly environment: Environment;
  /** The group's session timeout, in milliseconds. */
  readonly timeout: number;
  readonly output: Subject<Out[]>;
  readonly warn: Warn;
  logOf(task: string): Environment['log'];
  onProgress(task: string, progress: Progress): void;
  /** Called when a task has failed, or a run that ends has nothing left to do. */
  onEnd(failure?: { error: unknown }): void;
}

/**
 * Starts and stops the tasks that the group assigns to this instance. A run that ends (`--once`, `--drain`) goes stage
 * by stage, in step with the other instances.
 */
export class TaskManager<Out> {
  private readonly stages: readonly (readonly string[])[];
  private readonly follows: boolean;
  private readonly membership: MembershipClient;
  private readonly runners = new Map<string, TaskRunner<Out>>();
  /** The held rows and open windows of tasks that have ended here, and have not moved to another instance. */
  private readonly pendingAfterEnd = new Map<string, Pending>();
  private assignment: Assignment | undefined;
  private done = new Set<string>();
  /** Whether a task was stopped for another member, which gets it only once this member has joined again. */
  private hasRevoked = false;
  private isStopping = false;
  private deferredFailure: { error: unknown } | undefined;

  constructor(private readonly options: TaskManagerOptions<Out>) {
    const { plan, metadata, environment, timeout, warn } = options;
    this.stages = tasksOf(partitionsByStage(metadata));
    this.follows = keepsRunning(plan);
    const { stages, follows } = this;
    const protocol = `${metadata.queryId}-${follows ? 'follow' : plan.trigger}`;
    const client = clientOptionsOf(topicsByStage(plan, metadata)[0].source.options, metadata.topic);
    const joinOptions = { client, group: metadata.group, protocol, stages, timeout, follows };
    this.membership = new MembershipClient(joinOptions, {
      scheduler: environment.scheduler,
      warn,
      onAssignment: (assignment) => this.applyAssignment(assignment),
      onTasksLost: () => this.loseTasks(),
      onFailure: (error) => options.onEnd({ error }),
    });
  }

  get pending(): Pending {
    const all = new Map(this.pendingAfterEnd);
    for (const [task, { pending }] of this.runners) if (pending) all.set(task, pending);
    const sum = (count: keyof Pending): number => [...all.values()].reduce((total, task) => total + task[count], 0);
    return { heldRows: sum('heldRows'), openWindows: sum('openWindows') };
  }

  isAssigned(task: string): boolean {
    return this.assignment?.tasks.includes(task) ?? false;
  }

  /** Waits for this instance's tasks, stage by stage. It starts over if the assignment changes meanwhile. */
  async processAllAvailable(): Promise<void> {
    while (!this.isStopping) {
      const { assignment } = this;
      let isComplete = assignment !== undefined;
      for (const tasks of this.stages) {
        const assigned = tasks.filter((task) => assignment?.tasks.includes(task));
        const results = await Promise.all(assigned.map((task) => this.runners.get(task)?.processAllAvailable()));
        isComplete &&= results.every(Boolean);
      }
      if (isComplete && assignment === this.assignment) return;
      await sleep(RETRY_MILLIS, this.options.environment.scheduler);
    }
  }

  /** Leaves the group only after its tasks have ended, so that none starts elsewhere while it runs here. */
  async stop(): Promise<void> {
    this.isStopping = true;
    const runners = [...this.runners.values()];
    for (const runner of runners) runner.stop();
    await Promise.all(runners.map(({ ended }) => ended));
    await this.membership.leave();
  }

  private applyAssignment(assignment: Assignment): void {
    const { environment, metadata } = this.options;
    const { tasks, round } = assignment;
    if (this.follows && !this.isStopping && tasks.join() !== this.assignment?.tasks.join()) {
      const all = plural(this.stages.flat().length, 'task');
      logNotice(environment.log, printable(`this instance runs ${tasks.length} of the ${all} of ${metadata.group}.`));
    }
    this.done = new Set([...(round === this.assignment?.round ? this.done : []), ...assignment.done]);
    this.assignment = assignment;
    for (const task of this.pendingAfterEnd.keys())
      if (this.follows && !tasks.includes(task)) this.pendingAfterEnd.delete(task);
    // A task that stopped during the rebalance was still reported as held, and stays unassigned until a rejoin.
    this.hasRevoked = assignment.withheld.some((task) => !this.runners.get(task) || this.runners.get(task)?.isLost);
    this.reconcile();
  }

  private loseTasks(): void {
    if (this.runners.size > 0)
      this.options.warn(
        'tasks-lost',
        'The group has not heard from this instance within its timeout, and has given its tasks to others. It joins again, and nothing is lost or doubled.',
      );
    for (const runner of this.runners.values()) runner.isLost = true;
    this.assignment &&= { ...this.assignment, tasks: [], withheld: [] };
    this.reconcile();
  }

  /** Stops and starts tasks to fit the assignment, and reports their status to the group. */
  private reconcile(): void {
    const { assignment, runners, done } = this;
    if (!assignment || this.isStopping) return;
    for (const [task, runner] of runners) if (!assignment.tasks.includes(task)) runner.stop();
    const currentStage = this.stages.find((tasks) => tasks.some((task) => !assignment.done.includes(task)));
    const due = assignment.tasks.filter((task) => this.follows || (currentStage?.includes(task) && !done.has(task)));
    for (const task of due) if (!runners.has(task)) this.start(task, assignment.round);
    const held = [...runners].flatMap(([task, { isLost }]) => (isLost ? [] : task));
    const hasFinished = due.length === 0 && done.size > assignment.done.length;
    const rejoins = hasFinished || (this.hasRevoked && held.every((task) => assignment.tasks.includes(task)));
    this.hasRevoked &&= !rejoins;
    if (currentStage) this.membership.sendStatus({ held, round: assignment.round, done: [...done], rejoins });
    else this.options.onEnd(this.deferredFailure);
  }

  private start(task: string, round: number): void {
    const { plan, metadata, group, environment, output, logOf, onProgress, onEnd } = this.options;
    const runner = new TaskRunner({
      queryId: metadata.queryId,
      task,
      environment: { ...environment, log: logOf(task) },
      membership: this.membership,
      output,
      plan: () => planTask(plan, metadata, task, group),
      onProgress: (progress) => onProgress(task, progress),
    });
    this.runners.set(task, runner);
    void runner.ended.then((failure) => {
      this.runners.delete(task);
      // Input that came after a drain must not keep the later stages from finishing that drain.
      if (!this.follows && hasCode(failure?.error, 'QUERY_DRAINED')) this.deferredFailure ??= failure;
      else if (failure) return onEnd(failure);
      if (runner.pending && this.isAssigned(task)) this.pendingAfterEnd.set(task, runner.pending);
      if (!runner.isStopping && round === this.assignment?.round) this.done.add(task);
      this.hasRevoked ||= !runner.isLost && !this.isAssigned(task);
      this.reconcile();
    });
  }
}
