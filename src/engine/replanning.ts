import type { Checkpoint, Unfinished } from '../checkpoint/checkpoint.js';
import { isLogged, readLoggedInputs, sourcesRead } from '../checkpoint/log-files.js';
import type { OffsetLogEntry, Slice } from '../checkpoint/records.js';
import { sliceRows } from '../columns/reshape.js';
import type { BatchBudget, SourceBatch } from '../contracts/source.js';
import { type BatchInput, rowCountOf } from './batch-input.js';
import { deliversEarly, type QueryPlan } from './plan.js';
import type { Sources } from './sources.js';

// A batch of fewer rows fits any machine.
const FEW_ROWS = 1000;
// Format 1 sized its batches for about this much memory, whatever there was.
const FORMAT_1_MEMORY_BYTES = 4 * 2 ** 30;

/** The rows of a slice. The rejected rows of the logged input go with its first slice. */
export function sliceOf(batch: SourceBatch, slice: Slice | undefined): SourceBatch {
  if (!slice || batch.ranges.length === 0) return batch;
  const { from, to } = slice;
  return {
    ...batch,
    rows: sliceRows(batch.rows, from, to),
    rejects: from === 0 ? batch.rejects : [],
    input: undefined,
  };
}

export function sliceInput(input: BatchInput, slice: Slice | undefined): BatchInput {
  return input.map((part) => ({ ...part, batch: sliceOf(part.batch, slice) }));
}

/**
 * A batch that kills the process by its size would do so at every start. So an unfinished batch that no longer fits is
 * planned again: input that can be read again is cut anew, and logged input is run in slices.
 *
 * The new entry is the old one's next revision, written only if absent. Before a sink sees a batch that is not
 * committed, a delivery note takes that same name. So either the batch keeps its input, or the old entry's owner stops.
 */
export class Replanner {
  private readonly deliversEarly: boolean;
  /** The logged input that is being run in slices. */
  private logged: BatchInput | undefined;

  constructor(
    plan: QueryPlan,
    private readonly checkpoint: Checkpoint,
    private readonly sources: Sources,
    private readonly budget: BatchBudget,
  ) {
    this.deliversEarly = deliversEarly(plan);
  }

  async isTooLarge({ entry, inputs, isDelivered }: Unfinished): Promise<boolean> {
    const read = sourcesRead(entry);
    // A slice is of one source. Logged input of several is run whole, since their order within the batch matters.
    if (read.length > 1 && isLogged(entry)) return false;
    // Format 1 has no sizes, and did not note deliveries.
    if (read.length === 0 || isDelivered || (!entry.size && this.deliversEarly)) return false;
    const { rows, memoryBytes } = entry.size ?? {
      rows: await this.sources.countRows({ ...read[0], input: inputs.get(read[0].id) }),
      memoryBytes: FORMAT_1_MEMORY_BYTES,
    };
    // Logged input is read whole in any case, and only the number of its rows bounds a slice.
    const hasShrunk = !isLogged(entry) && rows > FEW_ROWS && this.budget.memoryBytes < 0.9 * memoryBytes;
    return rows > this.budget.rows || hasShrunk;
  }

  async beforeStaging(entry: OffsetLogEntry): Promise<void> {
    const { checkpoint } = this;
    const couldShrink = (entry.size?.rows ?? 0) > 1;
    if (this.deliversEarly && couldShrink && !checkpoint.unfinished?.isDelivered) await checkpoint.markDelivered(entry);
  }

  /** As many rows as fit a batch, from the input that `entry` has logged or is a slice of. */
  async nextSlice(entry: OffsetLogEntry, from: number): Promise<{ input: BatchInput; slice: Slice }> {
    const whole =
      this.logged ??
      (await this.sources.replay({ entry, inputs: await readLoggedInputs(this.checkpoint.storage, entry) }));
    const rows = rowCountOf(whole);
    const { batchId, attempt } = entry.slice?.loggedBy ?? entry;
    const slice = { loggedBy: { batchId, attempt }, from, to: Math.min(rows, from + this.budget.rows), rows };
    this.logged = slice.to < rows ? whole : undefined;
    return { input: sliceInput(whole, slice), slice };
  }
}
