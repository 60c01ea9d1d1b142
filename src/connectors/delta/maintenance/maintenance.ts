import { Interrupted, messageOf } from '../../../base/errors.js';
import { NEVER } from '../../../base/time.js';
import type { OpenTable } from '../append.js';
import { Compactor } from './compactor.js';
import { Housekeeping } from './housekeeping.js';

const PAUSE_AFTER_FAILURE = 60_000;
/** How long a query that stops still deletes expired files. */
const DELETING_AT_CLOSE = 10_000;

/** Work that runs beside the batches, once at a time. No row depends on it, so a failure is only a warning. */
class Chore {
  running: Promise<void> | undefined;
  private isRequested = false;
  private pausedUntil = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly label: string,
    readonly work: () => Promise<void>,
    private readonly table: OpenTable,
  ) {}

  request(): void {
    if (this.table.context.scheduler.now() < this.pausedUntil) return;
    this.isRequested = true;
    this.running ??= this.run();
  }

  private async run(): Promise<void> {
    const { context, directory } = this.table;
    try {
      while (this.isRequested) {
        this.isRequested = false;
        await this.work();
      }
    } catch (error) {
      this.pausedUntil = context.scheduler.now() + PAUSE_AFTER_FAILURE;
      if (!(error instanceof Interrupted))
        context.warn(
          `delta ${this.label}`,
          `The ${this.label} of ${directory.location} has failed, and is tried again later. No row is lost. ${messageOf(error)}`,
        );
    }
    this.running = undefined;
  }
}

/** Keeps a table quick to read: it merges small files, writes log checkpoints, and deletes what has expired. */
export class Maintenance {
  private readonly compaction: Chore;
  private readonly cleanUp: Chore;
  private deadline = NEVER;

  constructor(private readonly table: OpenTable) {
    const { log, claim, context } = table;
    const compactor = new Compactor(table);
    const housekeeping = new Housekeeping(table, () => context.scheduler.now() > this.deadline);
    this.compaction = new Chore('compaction', () => compactor.run(), table);
    this.cleanUp = new Chore(
      'clean-up',
      async () =>
        log.snapshot && log.snapshot.metaData.id === claim.tableId ? housekeeping.run(log.snapshot) : undefined,
      table,
    );
  }

  /** Called after each commit. It resolves at once, except in a simulation. */
  async request(): Promise<void> {
    const { claim, context } = this.table;
    if (claim.tableId === undefined) return;
    for (const chore of [this.compaction, this.cleanUp])
      if (context.compaction.table) await chore.work();
      else chore.request();
  }

  /** Waits for the work that is due. Otherwise a job that runs for a moment at a time would never get any done. */
  async close(): Promise<void> {
    this.deadline = this.table.context.scheduler.now() + DELETING_AT_CLOSE;
    await Promise.all([this.compaction.running, this.cleanUp.running]);
  }
}
