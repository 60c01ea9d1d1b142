import type { PollMode } from '../contracts/source.js';
import type { CommittedBatch } from './report.js';
import type { Task } from './task.js';

interface RoundOptions {
  readonly mode: PollMode;
  isStopping?(): boolean;
  /** Whether a batch runs even if the sources have nothing. */
  readonly needsBatch?: boolean;
  /** Whether batches without input may follow. By default they do not while input comes at every trigger, as in Spark. */
  readonly passesTime?: boolean;
}

/** What one trigger does: it polls the sources, and runs batches until that poll is used up. */
export async function* runRound(task: Task, options: RoundOptions): AsyncGenerator<CommittedBatch> {
  const { mode, isStopping = () => false, needsBatch, passesTime } = options;
  const { sources, monitor } = task;
  const isOver = (): boolean => mode === 'final' && sources.finished && !isStopping();
  const runsToEnd = sources.readers.some((reader) => reader.runsToEnd);
  // The first batch's duration then includes the reading.
  task.lap();
  for (let batch = await task.rerun(); batch; batch = await task.rerun()) yield batch;
  do {
    monitor?.step('read');
    await sources.poll(mode);
    let hadInput = false;
    while (!isStopping() || sources.buffering) {
      monitor?.step('read');
      const input = await sources.next();
      if (!input) break;
      hadInput = true;
      yield await task.run(input, isOver());
    }
    if (needsBatch && !hadInput) yield await task.run(undefined, false);
    const isBusy = hadInput && mode === 'now' && !sources.finished;
    if (isOver()) yield* task.drain();
    else if (!isStopping() && (passesTime ?? !isBusy)) yield* task.passTime();
    await task.flush('due');
  } while ((mode === 'final' || (mode === 'settled' && runsToEnd)) && !sources.finished && !isStopping());
  monitor?.step('idle');
}
