import type { PollMode } from '../contracts/source.js';
import type { CommittedBatch } from './batch.js';
import type { Task } from './task.js';

interface RoundOptions {
  readonly mode: PollMode;
  isStopping?(): boolean;
  /** Whether a batch runs even if the source has nothing. */
  readonly needsBatch?: boolean;
  /** Whether batches without input may follow. By default they do not while input comes at every trigger, as in Spark. */
  readonly passesTime?: boolean;
}

/** What one trigger does: it polls the source, and runs batches until that poll is used up. */
export async function* runRound(task: Task, options: RoundOptions): AsyncGenerator<CommittedBatch> {
  const { mode, isStopping = () => false, needsBatch, passesTime } = options;
  const { source, monitor } = task;
  const isOver = (): boolean => mode === 'final' && source.finished && !isStopping();
  // The first batch's duration then includes the reading.
  task.lap();
  for (let batch = await task.rerun(); batch; batch = await task.rerun()) yield batch;
  do {
    monitor?.step('read');
    await source.poll(mode);
    let hadInput = false;
    while (!isStopping() || source.buffering) {
      monitor?.step('read');
      const batch = await source.next();
      if (!batch) break;
      hadInput = true;
      yield await task.run(batch, isOver());
    }
    if (needsBatch && !hadInput) yield await task.run(undefined, false);
    const isBusy = hadInput && mode === 'now' && !source.finished;
    if (isOver()) yield* task.drain();
    else if (!isStopping() && (passesTime ?? !isBusy)) yield* task.passTime();
    await task.flush('due');
  } while ((mode === 'final' || (mode === 'settled' && source.runsToEnd)) && !source.finished && !isStopping());
  monitor?.step('idle');
}
