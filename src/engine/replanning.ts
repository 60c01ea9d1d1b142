import type { Unfinished } from '../checkpoint/checkpoint.js';
import { readLoggedInput } from '../checkpoint/log-files.js';
import type { OffsetLogEntry, Slice } from '../checkpoint/records.js';
import { sliceRows } from '../columns/reshape.js';
import type { BatchBudget, SourceBatch, SourceReader } from '../contracts/source.js';
import type { Edges } from './edges.js';
import type { QueryPlan } from './plan.js';

// A batch of fewer rows fits any machine.
const FEW_ROWS = 1000;
// Format 1 sized its batches for about this much memory, whatever there was.
const FORMAT_1_MEMORY_BYTES = 4 * 2 ** 30;

/** The rows of a slice. The rejected rows of the logged input go with its first slice. */
export function sliceOf(batch: SourceBatch, slice: Slice | undefined): SourceBatch {
  if (!slice) return batch;
  const { from, to } = slice;
  return {
    ...batch,
    rows: sliceRows(batch.rows, from, to),
    rejects: from === 0 ? batch.rejects : [],
    input: undefined,
  };
}

/**
 * A batch that kills the process by its size would do so at every start. So a planned batch that no longer fits is
 * planned again: input that can be read again is, and logged input is run in slices.
 *
 * The new plan is the old one's next revision, written only if absent. A batch that goes to a sink before its commit
 * takes that same name first, so either its input stays as it is, or the old plan's owner stops.
 */
export class Replanner {
  private readonly deliversEarly: boolean;
  /** The logged input that is being run in slices. */
  private logged: SourceBatch | undefined;

  constructor(
    { sinks }: QueryPlan,
    private readonly edges: Edges,
    private readonly budget: BatchBudget,
    private readonly source: SourceReader,
  ) {
    this.deliversEarly = sinks.some((sink) => sink.deliversEarly);
  }

  async isTooLarge({ plan, input, isDelivered }: Unfinished): Promise<boolean> {
    // Format 1 did not note deliveries.
    if (plan.ranges.length === 0 || isDelivered || (!plan.size && this.deliversEarly)) return false;
    const { rows, memoryBytes } = plan.size ?? {
      rows: await this.edges.countRows({ ...plan, input }),
      memoryBytes: FORMAT_1_MEMORY_BYTES,
    };
    // Logged input is read whole in any case, and only the number of its rows bounds a slice.
    const hasShrunk = !plan.logged && rows > FEW_ROWS && this.budget.memoryBytes < 0.9 * memoryBytes;
    return rows > this.budget.rows || hasShrunk;
  }

  async beforeStaging(plan: OffsetLogEntry): Promise<void> {
    const { checkpoint } = this.edges;
    const couldShrink = (plan.size?.rows ?? 0) > 1;
    if (this.deliversEarly && couldShrink && !checkpoint.unfinished?.isDelivered) await checkpoint.markDelivered(plan);
  }

  /** As many rows as fit a batch, of those that `plan` has logged or is a slice of. */
  async nextSlice(plan: OffsetLogEntry, from: number): Promise<{ batch: SourceBatch; slice: Slice }> {
    const whole =
      this.logged ??
      (await this.source.replay({ ...plan, input: await readLoggedInput(this.edges.checkpoint.storage, plan) }));
    const rows = whole.rows.length;
    const { batchId, attempt } = plan.slice?.loggedBy ?? plan;
    const slice = { loggedBy: { batchId, attempt }, from, to: Math.min(rows, from + this.budget.rows), rows };
    this.logged = slice.to < rows ? whole : undefined;
    return { batch: sliceOf(whole, slice), slice };
  }
}
