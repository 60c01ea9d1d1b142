import { MillraceError } from '../base/errors.js';
import { mismatch } from '../checkpoint/faults.js';
import type { Commit } from '../checkpoint/records.js';
import type { SinkContext } from '../contracts/sink.js';
import type { QueryPlan } from './plan.js';

const RUN_AGAIN = 'Run it once more with that sink and stop it, which publishes them';
const MOST_NAMED = 5;

/** Refuses to go on without a sink that has committed rows still to publish, since no later commit would name them. */
export async function checkRemovable(plan: QueryPlan, last: Commit, context: SinkContext): Promise<void> {
  const { name, checkpoint } = context;
  const [type] = name.split('-');
  if (last.waiting.includes(name))
    throw mismatch(
      checkpoint,
      `rows wait to be published to a ${type} folder that this job no longer writes`,
      RUN_AGAIN,
    );
  // A batch is planned only once the one before it is published.
  const staged = context.interrupted ? [] : await findStaged(plan, last, context);
  if (staged.length === 0) return;
  const others = staged.length > MOST_NAMED ? ` and the ${staged.length - MOST_NAMED} like them` : '';
  throw new MillraceError(
    'CHECKPOINT_MISMATCH',
    `The checkpoint ${checkpoint} has committed rows that are not yet published to a ${type} sink, and this job no longer has that sink.\n` +
      `${RUN_AGAIN}. To go on without them instead, move away ${staged.slice(0, MOST_NAMED).join(', ')}${others}`,
  );
}

async function findStaged(plan: QueryPlan, last: Commit, context: SinkContext): Promise<string[]> {
  const { name, spool, warn } = context;
  const folder = last.folders?.[name];
  if (folder === undefined)
    return (await spool.list()).filter((file) => file.startsWith(`${last.batchId}.${last.attempt}`)).map(spool.locate);
  try {
    return await plan.stagedIn(folder, last, context);
  } catch (error) {
    if (!(error instanceof MillraceError) || context.stopping.aborted) throw error;
    // A bucket that has gone is a reason to remove its sink, and must not stop the job for good.
    warn(
      `removed ${name}`,
      `${folder}, which this job no longer writes, cannot be checked for unpublished rows. ${error.message}`,
    );
    return [];
  }
}
