import type { Retention, Slice } from './records.js';

const USUAL_BATCHES = 100;
const USUAL_BYTES = 2 ** 30;
// The budget is kept to within this share, so that a commit holds a few marks and not one for each batch.
const MARKS = 16;

/**
 * How far back the checkpoint sees once a batch has added `bytes` of state and logged input. A number of batches that
 * the user has `asked` for has no budget.
 */
export function retentionAfter(
  before: Retention | undefined,
  { batchId, bytes, slice }: { batchId: number; bytes: number; slice?: Slice },
  asked: number | undefined,
  budget = USUAL_BYTES,
): Retention {
  const stretches = [...(before?.stretches ?? [])];
  const [first, size] = stretches.at(-1) ?? [batchId, budget];
  if (size + bytes > budget / MARKS) stretches.push([batchId, bytes]);
  else stretches[stretches.length - 1] = [first, size + bytes];
  let total = stretches.reduce((sum, [, each]) => sum + each, 0);
  while (total > budget && stretches.length > 1) total -= stretches.splice(0, 1)[0][1];
  const affordable = asked === undefined ? stretches[0][0] : 0;
  const oldest = Math.max(before?.oldest ?? 0, affordable, batchId + 1 - (asked ?? USUAL_BATCHES));
  const sliced = slice ? ([before?.sliced?.[0] ?? slice.loggedBy.batchId, batchId] as const) : before?.sliced;
  if (!sliced || oldest > sliced[1]) return { oldest, stretches };
  return { oldest: Math.min(oldest, sliced[0]), stretches, sliced };
}
