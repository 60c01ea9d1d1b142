import { MillraceError, messageOf } from '../base/errors.js';
import { stringifyExactly } from '../base/json.js';
import { DAY, isoText } from '../base/time.js';
import type { CommittedBatch } from '../engine/batch.js';
import type { QueryPlan } from '../engine/plan.js';
import type { Task } from '../engine/task.js';
import { clobberGlobals } from './clobber-globals.js';
import { Finding, showLines } from './findings.js';
import { harnessed } from './harness.js';
import { Sandbox } from './sandbox.js';
import type { Fault, Scenario, Step } from './scenarios.js';
import { stateEntries } from './state-entries.js';

// About as many as a recovery and the rerun of a batch make.
const CALLS_AFTER_RESTART = 90;
const MISHAP_TEXTS = {
  'power cut': 'The power fails',
  kill: 'The process is killed',
  ENOSPC: 'The disk is full',
  EIO: 'The disk fails',
};

async function* takeInput(task: Task): AsyncGenerator<CommittedBatch> {
  const batch = await task.source.next();
  if (batch) yield await task.run(batch, false);
}

/** What a run meets that its reference did not. */
export interface Upsets {
  readonly hasFaults?: boolean;
  /** Whether the job's own variables are overwritten while it is down. */
  readonly hasDecoys?: boolean;
  /** How far `Date` is off for the job's functions. */
  readonly dateShift?: number;
}

/** One run of a story. It has to do all that its `reference` did, which had the story without the faults. */
export class Trial {
  hasRestoredState = false;
  private readonly sandbox: Sandbox;
  /** The batches so far after each act, and the disk calls of each step. */
  private readonly batches: number[] = [];
  private readonly calls: number[] = [];
  private task: Task | undefined;
  /** Those that are left of this step's. The first is armed. */
  private faults: Fault[] = [];
  private hasLostSnapshot = false;

  constructor(
    private readonly job: QueryPlan,
    private readonly story: Scenario,
    private readonly reference?: Trial,
    private readonly upsets: Upsets = {},
  ) {
    this.sandbox = new Sandbox(harnessed(job, upsets.dateShift), story, reference?.sandbox);
  }

  get hasOutput(): boolean {
    return this.sandbox.ledger.countUpTo('rows', Number.POSITIVE_INFINITY) > 0;
  }

  /** Throws a Finding. */
  async play(): Promise<this> {
    const { sandbox, story } = this;
    try {
      for (const step of story.steps) await this.withFaults(step.faults, () => this.playStep(step));
      await this.withFaults(story.lastFaults, async () => {
        await this.noteState();
        this.tell(() => 'The input is drained, and the query stops.');
        await this.act((task) => task.drain());
        await this.survive((task) => task.flush('all'));
      });
      await this.noteState();
      await this.task?.close();
      sandbox.machine.crash('power cut');
      await sandbox.verifyFolders();
      return this;
    } catch (error) {
      const finding =
        error instanceof Finding
          ? error
          : new Finding(`The query failed: ${messageOf(error)}`, {
              cause: error,
              isOfTheJob: error instanceof MillraceError && !/^(?:CHECKPOINT|OUTPUT)/.test(error.code),
            });
      finding.story = sandbox.story.map((line) => line());
      throw finding;
    }
  }

  private async playStep(step: Step): Promise<void> {
    const { sandbox } = this;
    sandbox.now += step.wait;
    const { now } = sandbox;
    if (step.wait > 0 || sandbox.story.length === 0) this.tell(() => `The clock shows ${isoText(now)}, or ${now}.`);
    if (step.wait > 0) await this.act((task) => task.passTime());
    sandbox.source.append(step);
    const lines = (): string[] => [
      ...step.rows.map((row) => stringifyExactly(row, String) ?? ''),
      ...(step.hasBadLine ? ['(a bad line)'] : []),
    ];
    if (step.rows.length > 0 || step.hasBadLine) this.tell(() => `Input comes: ${showLines(lines())}`);
    await this.act(takeInput);
    if (!step.isBusy) await this.act((task) => task.passTime());
    await this.survive((task) => task.flush('due'));
  }

  /** A fault that the work has not met comes after it. */
  private async withFaults(faults: readonly Fault[], work: () => Promise<void>): Promise<void> {
    const { machine } = this.sandbox;
    const before = machine.calls;
    this.faults = this.upsets.hasFaults ? [...faults] : [];
    this.arm((this.reference?.calls[this.calls.length] ?? 0) + 1);
    await work();
    this.calls.push(machine.calls - before);
    while (this.faults.length > 0) {
      const [{ kind }] = this.faults;
      machine.arm(undefined);
      if (kind === 'kill' || kind === 'power cut') machine.crash(kind);
      else if (kind === 'stop') await this.task?.flush('all');
      await this.goDown();
      await this.survive(async () => undefined);
    }
    if (faults.length > 0) await this.noteState();
  }

  /** Runs the batches that `run` asks for. After a crash it asks again, for those that are still owed. */
  private async act(run: (task: Task) => AsyncIterable<CommittedBatch>): Promise<void> {
    const { ledger, checkpoint } = this.sandbox;
    const wanted = this.reference?.batches[this.batches.length];
    const done = (): number => ledger.batchesUpTo((this.task as Task).checkpoint.nextBatchId - 1);
    await this.survive(async (task) => {
      for await (const { progress } of done() === wanted ? [] : run(task)) {
        checkpoint.checkTidy(progress.batchId);
        if (done() === wanted) break;
      }
    });
    this.batches.push(done());
    if (wanted !== undefined && done() !== wanted)
      throw new Finding('The run without crashes had another batch here, for a timer or the watermark.', {
        isOfTheJob: true,
      });
  }

  private async survive(work: (task: Task) => Promise<void>): Promise<void> {
    const { machine } = this.sandbox;
    for (;;) {
      try {
        await work(this.task ?? (await this.recover()));
        if (!machine.struck) return;
        throw new Finding(`The query went on after ${machine.struck.mishap} at: ${machine.struck.call}`);
      } catch (error) {
        if (!machine.struck || error instanceof Finding) throw error;
        await this.goDown();
      }
    }
  }

  private async recover(): Promise<Task> {
    const { sandbox } = this;
    const { now, ledger } = sandbox;
    // A machine may start with any time, and a batch that is run again must not see it.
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
    if (this.task.checkpoint.nextBatchId > ledger.lastBegun) return this.task;
    throw new Finding(`Batch ${ledger.lastBegun} had begun, and recovery did not run it again.`);
  }

  private arm(calls: number): void {
    const [fault] = this.faults;
    this.sandbox.machine.arm(fault?.kind === 'stop' ? undefined : fault?.kind, (fault?.at ?? 0) % calls);
  }

  private async goDown(): Promise<void> {
    const { sandbox } = this;
    const { struck } = sandbox.machine;
    const { meanwhile, at } = this.faults.shift() as Fault;
    const cause = struck
      ? `${MISHAP_TEXTS[struck.mishap]}${struck.call && ` at: ${struck.call}`}`
      : 'The query is stopped';
    this.tell(() => `${cause}. It starts again.`);
    await this.task?.close();
    this.task = undefined;
    // Once for the faults of a step, which follow each other closely.
    if (this.upsets.hasDecoys && this.faults.length === 0)
      await clobberGlobals(this.job, this.story, at, sandbox.environment);
    if (meanwhile === 'consumer') {
      this.tell(() => 'A consumer has moved the published files away.');
      sandbox.takePublishedFiles();
    } else if (meanwhile === 'damaged commit') await this.tryDamagedCommit(at);
    // The second of two snapshots stands in for the first, but not for both.
    else if (meanwhile === 'damaged snapshot' && !this.hasLostSnapshot) {
      const { path } = sandbox.checkpoint.damage(/\.snapshot$/, at, sandbox.checkpoint.lastDurable - 1) ?? {};
      if (path) this.tell(() => `A bit of ${path} has flipped.`);
      this.hasLostSnapshot = path !== undefined;
    }
  }

  private async tryDamagedCommit(at: number): Promise<void> {
    const damaged = this.sandbox.checkpoint.damage(/^commits\/\d+$/, at);
    if (!damaged) return;
    const refusal = await this.sandbox.open().catch((error: unknown) => error);
    if (!(refusal instanceof MillraceError && refusal.message.includes(`${damaged.path.split('/')[1]} is damaged`)))
      throw new Finding(`A bit of ${damaged.path} flipped, and the query did not refuse that file.`);
    damaged.mend();
  }

  private noteState(): Promise<void> {
    return this.survive(async (task) => this.sandbox.ledger.noteState(stateEntries(task)));
  }

  private tell(line: () => string): void {
    this.sandbox.story.push(line);
  }
}
