import type { OffsetLogEntry } from '../checkpoint/records.js';
import type { ColumnBatch } from '../columns/batch.js';
import { Scratch } from '../columns/scratch.js';
import type { Environment, Reject, Warn } from '../contracts/context.js';
import type { Operator, OperatorContext, SeenTimes, StateSpec, Times, WatermarkRule } from '../contracts/operator.js';
import type { ResolvedSchema, SourceBatch } from '../contracts/source.js';
import type { QueryState } from '../state/query-state.js';
import type { VersionedStore } from '../state/store.js';
import type { Edges } from './edges.js';
import type { QueryPlan } from './plan.js';
import type { Pending } from './warnings.js';
import { NONE } from './watermark.js';

export interface Output {
  readonly rows: ColumnBatch;
  readonly rejects: readonly Reject[];
}

export interface Outcome extends Output {
  readonly rejects: Reject[];
  /** What the watermark's operator saw. */
  readonly seen: SeenTimes | undefined;
  readonly futureRows: number;
  /** The most rows, or entries of state, that a step has made of each input row. */
  readonly fanOut: number;
}

export interface NamedStore {
  readonly spec: StateSpec;
  readonly store: VersionedStore;
}

type Instant = Pick<OffsetLogEntry, 'clock' | 'setBack' | 'watermark' | 'rewinds' | 'drains'>;

/** A query's operators, one after another, and their state. */
export class Pipeline {
  readonly state: QueryState;
  private readonly warn: Warn;
  private readonly stopping: AbortSignal;
  private readonly scratch = new Scratch();

  static async open(
    plan: QueryPlan,
    resolvedSchema: ResolvedSchema,
    edges: Edges,
    environment: Environment,
  ): Promise<Pipeline> {
    const { checkpoint, state, warn } = edges;
    const operators = plan.operatorsFor(resolvedSchema);
    const specs = operators.flatMap((operator) => operator.state ?? []);
    await state.open(specs, checkpoint, { ...environment, ...plan }, warn);
    for (const { warning } of operators) if (warning) warn(warning, warning);
    return new Pipeline(plan, resolvedSchema, operators, edges);
  }

  private constructor(
    private readonly plan: QueryPlan,
    private resolvedSchema: ResolvedSchema,
    private operators: readonly Operator[],
    edges: Edges,
  ) {
    this.state = edges.state;
    this.warn = edges.warn;
    this.stopping = edges.stopper.signal;
  }

  get watermarkRule(): WatermarkRule | undefined {
    return this.operators.find((operator) => operator.watermark)?.watermark;
  }

  get followsWatermark(): boolean {
    return this.operators.some((operator) => operator.followsWatermark);
  }

  /** The most entries of state that one input row can make. */
  get fanOut(): number {
    return this.operators.reduce((product, { fanOut = 1 }) => product * fanOut, 1);
  }

  /** Whether time alone can give it work. */
  get isTimed(): boolean {
    return this.operators.some((operator) => operator.followsWatermark || operator.isDue);
  }

  get counts(): { stateRows: number; heldRows: number } {
    const total = { stateRows: 0, heldRows: 0 };
    for (const operator of this.operators.filter(({ state }) => state)) {
      const { store } = this.state.of(operator.state);
      const { stateRows, heldRows } = operator.counts?.(store) ?? { stateRows: store.size, heldRows: 0 };
      total.stateRows += stateRows;
      total.heldRows += heldRows;
    }
    return total;
  }

  get pending(): Pending {
    const windows = this.operators.map(({ state, openWindows }) => openWindows?.(this.state.of(state).store) ?? 0);
    return { heldRows: this.counts.heldRows, openWindows: windows.reduce((sum, count) => sum + count, 0) };
  }

  /** A grown schema keeps the roles, and so the state. */
  updateSchema(resolvedSchema: ResolvedSchema): void {
    if (resolvedSchema !== this.resolvedSchema) this.operators = this.plan.operatorsFor(resolvedSchema);
    this.resolvedSchema = resolvedSchema;
  }

  async run(input: SourceBatch, plan: OffsetLogEntry): Promise<Outcome> {
    this.scratch.reset();
    const outcome = {
      rows: input.rows,
      rejects: [...input.rejects],
      seen: input.seen,
      futureRows: 0,
      fanOut: 1,
    };
    const shared: Omit<OperatorContext, 'times' | 'store' | 'storedVersion'> = {
      batchId: plan.batchId,
      allocate: this.scratch.allocate,
      warn: this.warn,
      stopping: this.stopping,
      reject: (row) => void outcome.rejects.push(row),
      // Several operators may count the same rows.
      countFuture: (rows) => {
        outcome.futureRows = Math.max(outcome.futureRows, rows);
      },
      observe: (seen) => {
        outcome.seen = seen;
      },
    };
    let growth = 1;
    let needsPartitions = plan.partitions !== undefined && this.watermarkRule !== undefined;
    for (const [operator, times] of this.timed(plan)) {
      const own = this.state.of(operator.state);
      const given = outcome.rows.length;
      let made = given;
      if (operator.watermark) needsPartitions = false;
      outcome.rows = await operator.run(outcome.rows, {
        ...shared,
        times,
        needsPartitions,
        store: own.store,
        storedVersion: own.version,
        countEntries: (entries) => {
          made = entries;
        },
      });
      // What a stateful step emits may come of earlier batches, and so says nothing of this one's size.
      if (given > 0) growth *= (operator.state ? made : outcome.rows.length) / given;
      outcome.fanOut = Math.max(outcome.fanOut, growth);
      own.watermark = times.evictionWatermark;
      own.version = operator.state?.version ?? 0;
    }
    return outcome;
  }

  isDue(instant: Instant): boolean {
    for (const [operator, times] of this.timed(instant))
      if (operator.isDue?.(this.state.of(operator.state).store, times)) return true;
    return false;
  }

  get stores(): NamedStore[] {
    return this.operators.flatMap(({ state }) => (state ? [{ spec: state, store: this.state.of(state).store }] : []));
  }

  /** Each operator with its own watermark, which goes by what those before it hold once they have run. */
  private *timed({ clock, setBack = 0, watermark: first, rewinds, drains }: Instant): Generator<[Operator, Times]> {
    let watermark = NONE;
    let upstreamBuffers = false;
    for (const operator of this.operators) {
      const own = this.state.of(operator.state);
      const stored = operator.state ? own.watermark : NONE;
      const previous = rewinds ? Math.min(stored, first ?? NONE) : stored;
      watermark = Math.max(watermark, previous);
      yield [
        operator,
        {
          clock,
          setBack,
          evictionWatermark: watermark,
          lateEventsWatermark: previous,
          upstreamBuffers,
          draining: drains,
        },
      ];
      if (operator.watermark) watermark = first ?? NONE;
      if (!operator.outputWatermark) continue;
      watermark = operator.outputWatermark(own.store, watermark);
      upstreamBuffers = true;
    }
  }
}
