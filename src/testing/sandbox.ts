import { join } from 'node:path';
import { asyncScheduler } from '../base/rx.js';
import { rejectedFolder } from '../connectors/folders/rejected.js';
import { toJsonLines } from '../connectors/folders/sinks.js';
import type { Environment } from '../contracts/context.js';
import type { QueryPlan } from '../engine/plan.js';
import { realEnvironment } from '../engine/process.js';
import { Task } from '../engine/task.js';
import { isS3 } from '../storage/locations.js';
import { CheckpointFiles } from './checkpoint-files.js';
import { ExpectedOutput, type Side } from './expected-output.js';
import { asGiven, FakeSource } from './fake-source.js';
import { Finding } from './findings.js';
import { AMPLE_MEMORY, Machine } from './machine.js';
import { Observer } from './observer.js';
import type { Scenario } from './scenarios.js';
import { seededRandom } from './volatile-files.js';

/** Only the disk is simulated: any other place would be the real one. */
function onDisk(location: string | undefined): string | undefined {
  return location === undefined || isS3(location) ? undefined : location;
}

/** A job with its own file sinks on a simulated machine, and with everything that it does there watched. */
export class Sandbox {
  now: number;
  readonly machine: Machine;
  readonly source: FakeSource;
  readonly ledger: ExpectedOutput;
  readonly checkpoint: CheckpointFiles;
  /** Lines are made only if they are shown. */
  readonly story: (() => string)[] = [];
  private readonly plan: QueryPlan;
  readonly environment: Omit<Environment, 'disk'>;
  private readonly observers: readonly (readonly [Side, Observer])[];
  private readonly published: string[][] = [];

  /** `reference` has had the same story with no faults. */
  constructor(
    job: QueryPlan,
    { seed, start, isLogged }: Scenario,
    private readonly reference: Sandbox | undefined,
  ) {
    const random = seededRandom(seed);
    // The stand-ins have names that no job gives a folder of its own.
    const checkpoint = onDisk(job.checkpoint) ?? '(checkpoint)';
    const own = job.sinks.filter(({ folder }) => onDisk(folder) !== undefined);
    const sinks = own.length > 0 ? own : [toJsonLines('(output)').target];
    const rejected = onDisk(job.rejects.folder) ?? join(checkpoint, 'rejected');
    this.now = start;
    this.machine = new Machine(random);
    this.source = new FakeSource(isLogged);
    this.ledger = new ExpectedOutput(reference?.ledger, (line) => this.story.push(line));
    this.checkpoint = new CheckpointFiles(this.machine.files, checkpoint);
    this.plan = {
      ...job,
      source: this.source,
      schema: asGiven(job.schema),
      sinks: [this.ledger.sink, ...sinks],
      rejects: this.ledger.around(rejectedFolder(rejected)),
      checkpoint,
      batchRows: Number.MAX_SAFE_INTEGER,
      strict: false,
      retainBatches: 1,
    };
    this.environment = {
      ...realEnvironment,
      ...AMPLE_MEMORY,
      openBucket: () => Promise.reject(new Error('A simulated job has tried to reach S3.')),
      scheduler: { now: () => this.now, schedule: asyncScheduler.schedule.bind(asyncScheduler) },
      randomId: () =>
        random(2 ** 32)
          .toString(16)
          .padStart(8, '0'),
      log: () => undefined,
      compaction: { deltas: 2, positions: 1, segments: 2, hotBytes: 150 },
    };
    const folders = [checkpoint, rejected, ...sinks.map(({ folder }) => folder as string)];
    const watch = (folder: string): Observer => new Observer(this.machine.files, folder, folders);
    this.observers = [
      ...sinks.map(({ folder }) => ['rows', watch(folder as string)] as const),
      ['rejected rows', watch(rejected)],
    ];
    this.machine.onChange = () => {
      for (const [side, observer] of this.observers)
        observer.look(() => this.ledger.countUpTo(side, this.checkpoint.lastDurable));
    };
  }

  /** In a new process. `prepare` can arm the machine for its recovery. */
  open(prepare: () => void = () => undefined): Promise<Task> {
    const disk = this.machine.boot();
    prepare();
    return Task.open(this.plan, { ...this.environment, disk });
  }

  takePublishedFiles(): void {
    for (const [, observer] of this.observers) observer.takeAway();
  }

  /** Once the query has stopped. */
  async verifyFolders(): Promise<void> {
    for (const [i, [side, observer]] of this.observers.entries()) {
      this.published.push(
        await observer.verify(this.ledger.countUpTo(side, this.ledger.lastBegun), this.reference?.published[i]),
      );
      const [staged] = observer.staged;
      if (staged) throw new Finding(`${observer.folder} still has the staged file ${staged}.`);
    }
  }
}
