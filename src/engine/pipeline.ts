import type { OffsetLogEntry } from '../checkpoint/records.js';
import { type ColumnBatch, emptyBatch } from '../columns/batch.js';
import { Scratch } from '../columns/scratch.js';
import type { Reject } from '../contracts/context.js';
import type { EventTimeStats, Operator, OperatorContext, StateSpec, WatermarkRule } from '../contracts/operator.js';
import type { ResolvedSchema, SourceBatch } from '../contracts/source.js';
import type { QueryState } from '../state/query-state.js';
import type { VersionedStore } from '../state/store.js';
import { chainOf, type GraphNode, nodesOf, operatorsOf } from './graph.js';
import type { QueryPlan } from './plan.js';
import { type BatchTime, type OperatorRunner, runGraph } from './run-graph.js';
import type { Pending } from './warnings.js';
import { watermarkAfter } from './watermark.js';

/** What the operators have made of one batch. */
export interface BatchOutput {
  readonly rows: ColumnBatch;
  /** The watermark behind the last operator. */
  readonly watermark: number;
  /** The source's and the operators' rejected rows. Sinks add theirs. */
  readonly rejects: Reject[];
  readonly eventTimeStats: EventTimeStats | undefined;
  readonly futureRows: number;
  /** The most rows, or entries of state, that a step has made of each input row. */
  readonly fanOut: number;
}

export interface NamedStore {
  readonly spec: StateSpec;
  readonly store: VersionedStore;
}

/** A query's graph with the state of its operators. It has no operators until the source knows its schema. */
export class Pipeline {
  watermarkRule: WatermarkRule | undefined;
  private resolvedSchema: ResolvedSchema | undefined;
  private graph: GraphNode = chainOf([]);
  private operators: readonly Operator[] = [];
  private readonly scratch = new Scratch();

  constructor(
    private readonly plan: QueryPlan,
    readonly state: QueryState,
    private readonly context: Pick<OperatorContext, 'warn' | 'stopping'>,
  ) {}

  /** Builds the graph for a schema, and the first time loads the state. A schema only grows, so the state still fits. */
  async updateSchema(resolvedSchema: ResolvedSchema): Promise<void> {
    if (resolvedSchema === this.resolvedSchema) return;
    const graph = this.plan.graphFor(resolvedSchema);
    const operators = operatorsOf(graph);
    if (!this.resolvedSchema) {
      await this.state.load(operators.flatMap((operator) => operator.state ?? []));
      for (const { warning } of operators) if (warning) this.context.warn(warning, warning);
    }
    this.resolvedSchema = resolvedSchema;
    this.graph = graph;
    this.operators = operators;
    const sources = [...nodesOf(graph)].filter((node) => node.kind === 'source');
    this.watermarkRule = [...sources, ...operators].find(({ watermark }) => watermark)?.watermark;
  }

  get followsWatermark(): boolean {
    return this.operators.some((operator) => operator.followsWatermark);
  }

  /**
   * Whether a horizon may release held rows early. Not if a later operator's result depends on the batch in which a row
   * reaches it, as that of Spark's operators does.
   */
  get usesHorizon(): boolean {
    const first = this.operators.findIndex(({ kind }) => kind === 'sortBuffer');
    const isIndifferent = ({ kind, state }: Operator, i: number): boolean =>
      i <= first ||
      !state ||
      kind === 'sortBuffer' ||
      kind === 'finalWindow' ||
      this.operators[i - 1].kind === 'sortBuffer';
    return this.watermarkRule !== undefined && first >= 0 && this.operators.every(isIndifferent);
  }

  /** Whether time alone can give an operator work. */
  get isTimed(): boolean {
    return this.operators.some((operator) => operator.followsWatermark || operator.isDue);
  }

  /** The most entries of state that one input row can make. */
  get fanOut(): number {
    return this.operators.reduce((product, { fanOut = 1 }) => product * fanOut, 1);
  }

  get stores(): NamedStore[] {
    return this.operators.flatMap(({ state }) => (state ? [{ spec: state, store: this.state.of(state).store }] : []));
  }

  get counts(): Pending & { readonly stateRows: number } {
    const total = { stateRows: 0, heldRows: 0, openWindows: 0 };
    for (const operator of this.operators.filter(({ state }) => state)) {
      const { store } = this.state.of(operator.state);
      const { stateRows, heldRows } = operator.counts?.(store) ?? { stateRows: store.size, heldRows: 0 };
      total.stateRows += stateRows;
      total.heldRows += heldRows;
      total.openWindows += operator.openWindows?.(store) ?? 0;
    }
    return total;
  }

  async run(input: SourceBatch, entry: OffsetLogEntry): Promise<BatchOutput> {
    this.scratch.reset();
    const rejects = [...input.rejects];
    const { watermarks } = input;
    let eventTimeStats: EventTimeStats | undefined = watermarks && {
      newest: Math.max(...watermarks.values()),
      newestByPartition: watermarks,
    };
    let futureRows = 0;
    let growth = 1;
    let fanOut = 1;
    let needsPartitions = entry.partitions !== undefined && this.operators.some(({ watermark }) => watermark);
    const run: OperatorRunner['run'] = async (operator, given, times) => {
      const own = this.state.of(operator.state);
      let entries = given.length;
      const made = await operator.run(given, {
        ...this.context,
        batchId: entry.batchId,
        times,
        store: own.store,
        storedVersion: own.version,
        allocate: this.scratch.allocate,
        needsPartitions,
        ownsKey: this.plan.ownsKey,
        reject: (row) => void rejects.push(row),
        // Several operators may count the same rows, so the counts are not added.
        countFuture: (count) => {
          futureRows = Math.max(futureRows, count);
        },
        countEntries: (count) => {
          entries = count;
        },
        reportEventTimes: (stats) => {
          eventTimeStats = stats;
        },
      });
      if (operator.watermark) needsPartitions = false;
      // A stateful step may emit rows of earlier batches, so its output says nothing of this batch's size.
      if (given.length > 0) growth *= (operator.state ? entries : made.length) / given.length;
      fanOut = Math.max(fanOut, growth);
      if (operator.state) this.state.noteRun(operator.state, times.evictionWatermark);
      return made;
    };
    const nextWatermark = (): number => watermarkAfter(entry, this.watermarkRule, eventTimeStats?.newest);
    const { rows, watermark } = await this.runGraph(input.rows, entry, { run, nextWatermark });
    return { rows, watermark, rejects, eventTimeStats, futureRows, fanOut };
  }

  /** Runs no operator. Says whether a batch without input would give one work, and which watermark the sinks would get. */
  async dryRun(time: BatchTime): Promise<{ isDue: boolean; watermark: number }> {
    let isDue = false;
    const run: OperatorRunner['run'] = (operator, rows, times) => {
      isDue ||= operator.isDue?.(this.state.of(operator.state).store, times) ?? false;
      return rows;
    };
    const { watermark } = await this.runGraph(emptyBatch([]), time, { run });
    return { isDue, watermark };
  }

  private runGraph(
    rows: ColumnBatch,
    time: BatchTime,
    runner: Omit<OperatorRunner, 'stateOf'>,
  ): ReturnType<typeof runGraph> {
    return runGraph(this.graph, rows, time, { ...runner, stateOf: ({ state }) => this.state.of(state) });
  }
}
