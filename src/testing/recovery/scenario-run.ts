import { normalize } from 'node:path';
import { hasCode, MillraceError, messageOf } from '../../base/errors.js';
import { stringifyExactly } from '../../base/json.js';
import { DAY, isoText } from '../../base/time.js';
import type { QueryPlan } from '../../engine/plan.js';
import type { CommittedBatch } from '../../engine/report.js';
import { runRound } from '../../engine/round.js';
import type { Task } from '../../engine/task.js';
import { stateEntries } from '../state-entries.js';
import { clobberGlobals } from './clobber-globals.js';
import { instrumented } from './instrument.js';
import { Sandbox } from './sandbox.js';
import type { Fault, Scenario, Step } from './scenarios.js';
import { showLines, Violation } from './violations.js';

// About as many system calls as a recovery and the rerun of a batch make.
const CALLS_AFTER_RESTART = 90;
const FAULT_TEXTS = {
  'power cut': 'The power fails',
  kill: 'The process is killed',
  ENOSPC: 'The disk is full',
  EIO: 'The disk fails',
};

/** How a run differs from its reference run. */
export interface Perturbations {
  readonly injectsFaults?: boolean;
  /** Whether the variables in the job's own code are overwritten while the query is down. */
  readonly clobbersGlobals?: boolean;
  /** How far `Date` is off for the job's functions. */
  readonly dateShift?: number;
}

/** One run of a scenario. Its results must equal those of its `reference`, which ran without faults. */
export class ScenarioRun {
  hasRestoredState = false;
  private readonly sandbox: Sandbox;
  /** The number of batches after each `runBatches`, and the number of system calls in each step. */
  private readonly batchCounts: number[] = [];
  private readonly callCounts: number[] = [];
  private task: Task | undefined;
  /** The faults of this step that have not happened yet. The first is armed. */
  private faults: Fault[] = [];
  private hasLostSnapshot = false;

  constructor(
    private readonly job: QueryPlan,
    private readonly scenario: Scenario,
    private readonly reference?: ScenarioRun,
    private readonly perturbations: Perturbations = {},
  ) {
    this.sandbox = new Sandbox(instrumented(job, perturbations.dateShift), scenario, reference?.sandbox);
  }

  get hasOutput(): boolean {
    return this.job.outputs.some(({ name }) => this.sandbox.output.countUpTo(name, Number.POSITIVE_INFINITY) > 0);
  }

  /** Throws a Violation if the run breaks a guarantee. */
  async play(): Promise<this> {
    const { sandbox, scenario } = this;
    try {
      for (const step of scenario.steps) await this.withFaults(step.faults, () => this.playStep(step));
      await this.withFaults(scenario.lastFaults, async () => {
        await this.checkState();
        this.logEvent(() => 'The input is drained, and the query stops.');
        await this.runBatches((task) => task.drain());
        await this.retryAfterFaults((task) => task.flush('all'));
      });
      await this.checkState();
      await this.task?.close();
      sandbox.machine.crash('power cut');
      await sandbox.verifyFolders();
      return this;
    } catch (error) {
      const violation =
        error instanceof Violation
          ? error
          : new Violation(`The query failed: ${messageOf(error)}`, {
              cause: error,
              blamesJob: error instanceof MillraceError && !/^(?:CHECKPOINT|OUTPUT)/.test(error.code),
            });
      violation.events = sandbox.events.map((line) => line());
      throw violation;
    }
  }

  private async playStep(step: Step): Promise<void> {
    const { sandbox } = this;
    sandbox.now += step.wait;
    const { now } = sandbox;
    if (step.wait > 0 || sandbox.events.length === 0)
      this.logEvent(() => `The clock shows ${isoText(now)}, or ${now}.`);
    if (step.wait > 0) await this.runBatches((task) => task.passTime());
    sandbox.sources.append(step);
    const { sources } = this.job;
    const lines = (): string[] => [
      ...step.rows.map(
        ({ source, row }) =>
          `${sources.length > 1 ? `${sources[source].name}: ` : ''}${stringifyExactly(row, String) ?? ''}`,
      ),
      ...(step.hasBadLine ? ['(a bad line)'] : []),
    ];
    if (step.rows.length > 0 || step.hasBadLine) this.logEvent(() => `Input comes: ${showLines(lines())}`);
    await this.runBatches((task) => runRound(task, { mode: 'now', passesTime: !step.isBusy }));
    // The round's own flush is skipped where `runBatches` ends the round early.
    await this.retryAfterFaults((task) => task.flush('due'));
  }

  /** Runs `work` with the faults armed in turn. Those that did not hit it happen after it. */
  private async withFaults(faults: readonly Fault[], work: () => Promise<void>): Promise<void> {
    const { machine } = this.sandbox;
    const before = machine.calls;
    this.faults = this.perturbations.injectsFaults ? [...faults] : [];
    this.arm((this.reference?.callCounts[this.callCounts.length] ?? 0) + 1);
    await work();
    this.callCounts.push(machine.calls - before);
    while (this.faults.length > 0) {
      const [{ kind }] = this.faults;
      machine.arm(undefined);
      if (kind === 'kill' || kind === 'power cut') machine.crash(kind);
      else if (kind === 'stop') await this.task?.flush('all');
      await this.shutDown();
      await this.retryAfterFaults(async () => undefined);
    }
    if (faults.length > 0) await this.checkState();
  }

  /** Runs the batches that `run` yields. After a crash it calls `run` again, but only for as many as the reference had. */
  private async runBatches(run: (task: Task) => AsyncIterable<CommittedBatch>): Promise<void> {
    const { output, checkpoint } = this.sandbox;
    const wanted = this.reference?.batchCounts[this.batchCounts.length];
    const done = (): number => output.batchesUpTo((this.task as Task).checkpoint.nextBatchId - 1);
    await this.retryAfterFaults(async (task) => {
      for await (const { progress } of done() === wanted ? [] : run(task)) {
        checkpoint.checkTidy(progress.batchId);
        if (done() === wanted) break;
      }
    });
    this.batchCounts.push(done());
    if (wanted !== undefined && done() !== wanted)
      throw new Violation('The run without crashes had another batch here, for a timer or the watermark.', {
        blamesJob: true,
      });
  }

  private async retryAfterFaults(work: (task: Task) => Promise<void>): Promise<void> {
    const { machine } = this.sandbox;
    for (;;) {
      try {
        await work(this.task ?? (await this.recover()));
        if (!machine.fault) return;
        throw new Violation(`The query went on after ${machine.fault.kind} at: ${machine.fault.call}`);
      } catch (error) {
        if (!machine.fault || error instanceof Violation) throw error;
        await this.shutDown();
      }
    }
  }

  private async recover(): Promise<Task> {
    const { sandbox } = this;
    const { now, output } = sandbox;
    // A machine may boot with any time, and a batch that is run again must not see that time.
    sandbox.now += DAY;
    try {
      this.task = await sandbox.open(() =>
        this.arm(this.sandbox.machine.calls > 0 ? CALLS_AFTER_RESTART : 2 * CALLS_AFTER_RESTART),
      );
      const { stateRows, heldRows } = this.task.pipeline.counts;
      this.hasRestoredState ||= stateRows + heldRows > 0;
      await this.task.rerun();
    } finally {
      sandbox.now = now;
    }
    if (this.task.checkpoint.nextBatchId > output.lastStarted) return this.task;
    throw new Violation(`Batch ${output.lastStarted} had begun, and recovery did not run it again.`);
  }

  private arm(calls: number): void {
    const [fault] = this.faults;
    this.sandbox.machine.arm(fault?.kind === 'stop' ? undefined : fault?.kind, (fault?.at ?? 0) % calls);
  }

  private async shutDown(): Promise<void> {
    const { sandbox } = this;
    const { fault } = sandbox.machine;
    const { whileDown, at } = this.faults.shift() as Fault;
    const cause = fault ? `${FAULT_TEXTS[fault.kind]}${fault.call && ` at: ${fault.call}`}` : 'The query is stopped';
    this.logEvent(() => `${cause}. It starts again.`);
    await this.task?.close();
    this.task = undefined;
    // Once is enough for all faults of a step, since they follow each other closely.
    if (this.perturbations.clobbersGlobals && this.faults.length === 0)
      await clobberGlobals(this.job, this.scenario, at);
    if (whileDown === 'consumer') {
      this.logEvent(() => 'A consumer has moved the published files away.');
      sandbox.takePublishedFiles();
    } else if (whileDown === 'damaged commit') await this.tryDamagedCommit(at);
    // Recovery can do without one of its two snapshots, but not without both.
    else if (whileDown === 'damaged snapshot' && !this.hasLostSnapshot) {
      const { path } = sandbox.checkpoint.damage(/\.snapshot$/, at, sandbox.checkpoint.lastDurable - 1) ?? {};
      if (path) this.logEvent(() => `A bit of ${path} has flipped.`);
      this.hasLostSnapshot = path !== undefined;
    }
  }

  private async tryDamagedCommit(at: number): Promise<void> {
    const damaged = this.sandbox.checkpoint.damage(/^commits\/\d+$/, at);
    if (!damaged) return;
    const error = await this.sandbox.open().catch((thrown: unknown) => thrown);
    if (!hasCode(error, 'CHECKPOINT_DAMAGED') || !error.fault.includes(`${normalize(damaged.path)} `))
      throw new Violation(`A bit of ${damaged.path} flipped, and the query did not refuse that file.`);
    damaged.repair();
  }

  private checkState(): Promise<void> {
    return this.retryAfterFaults(async (task) => this.sandbox.output.checkState(stateEntries(task)));
  }

  private logEvent(line: () => string): void {
    this.sandbox.events.push(line);
  }
}
