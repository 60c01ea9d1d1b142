import { fromObservable, readStream } from 'millrace';
import { from } from 'rxjs';
import { scratch } from './folders.js';
import { finish, nowhere } from './jobs.js';

/** Runs each list of rows as one batch, with a restart before it. */
export async function runBatches(schema, steps, ...batches) {
  const options = { trigger: 'availableNow', checkpoint: scratch()() };
  const runs = [];
  for (const rows of batches)
    runs.push(await finish(steps(readStream(fromObservable(from(rows)), schema)).writeStream(nowhere, options)));
  return {
    rows: runs.flatMap((run) => run.rows),
    warnings: runs.flatMap((run) => run.warnings),
    progress: runs.flatMap((run) => run.progress),
  };
}
