import { MillraceError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Commit, OffsetLogEntry } from '../../checkpoint/records.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { flaggedRows, takeRows } from '../../columns/reshape.js';
import { allocateFresh } from '../../columns/scratch.js';
import type { Reject } from '../../contracts/context.js';
import type { Layout, Operator, OperatorContext, Slot, StateSpec, Times } from '../../contracts/operator.js';
import { NO_WATERMARK } from '../../engine/event-time.js';
import { type Graph, operatorsOf, rewriteGraph } from '../../engine/graph.js';
import { runGraph } from '../../engine/run-graph.js';
import { FunctionError } from '../../operators/failure.js';
import type { DedupMetadata } from '../../operators/metadata.js';
import { MemoryStore } from '../../state/memory-store.js';
import { changesOf } from '../../state/spec-changes.js';
import type { History } from '../history.js';
import type { KeyFilter } from '../key-filter.js';
import { timeText } from '../state-text.js';
import { operatorIn, StoredState } from '../stored-state.js';
import type { TracedCall } from './explanation.js';
import { withMatchedOrigins } from './row-matcher.js';
import { OperatorTracer } from './tracer.js';
import { setVerdict, type Trace, type Traces, type Verdict, verdictOf } from './traces.js';

export interface RerunContext {
  readonly history: History;
  readonly key: KeyFilter;
  readonly traces: Traces;
  readonly stateBytes: number;
  onCall(call: TracedCall): void;
  /** Called when the rerun gives the key another state than the query stored. */
  onDifference(batchId: number): void;
}

/** A committed batch, with the commits around it and the job that ran it. */
interface Batch {
  readonly entry: OffsetLogEntry;
  readonly before: Commit | undefined;
  readonly after: Commit;
  readonly graph: Graph;
  readonly ownsKey: OperatorContext['ownsKey'];
  readonly timeColumn: string | undefined;
}

/** The copy of an operator's state that the rerun changes. */
interface StateCopy {
  readonly store: MemoryStore;
  readonly tracer: OperatorTracer;
  /** The key's state as the query stored it, to compare the copy with. */
  readonly stored: StoredState | undefined;
  version: number;
}

const NO_STATE = new MemoryStore();
const KEPT: Verdict = ['kept', ''];
const IN_WINDOW: Verdict = ['kept', 'in the totals of its window'];
const ignore = (): void => undefined;

/**
 * Runs committed batches again, in order, on a copy of their state. A job with one keyed operator needs only the
 * key's state and rows. With several, any row may affect the key, so all are run.
 */
export class Rerunner {
  private readonly copies = new Map<string, StateCopy>();
  private runsOnlyKey = false;

  constructor(private readonly context: RerunContext) {}

  async run(input: ColumnBatch, batch: Batch): Promise<void> {
    const { history, key, traces } = this.context;
    const { entry, before, after } = batch;
    const operators = operatorsOf(batch.graph);
    const layouts = keyedLayoutsOf(operators);
    checkSameJob(after, operators, history.location);
    key.checkFits(layouts);
    this.runsOnlyKey = layouts.length === 1;
    const numbered = traces.beginBatch(entry.batchId, input, batch.timeColumn);
    for (const layout of layouts.length > 0 ? layouts : [undefined]) this.followKey(numbered, layout);
    // A stateful operator that was added to the job later has no stored state, and did not run in this batch.
    const hasRun = ({ state }: Operator): boolean => !state || operatorIn(after, state.name) !== undefined;
    const graph = rewriteGraph(batch.graph, (operator) => [operator].filter(hasRun));
    const flows = await runGraph(graph, entry, {
      rowsOf: () => numbered,
      stateOf: async ({ state }) => ({
        store: state ? (await this.openCopy(state, batch)).store : NO_STATE,
        watermark: storedWatermark(before, state),
      }),
      run: ({ operator }, rows, times) => {
        // A sort buffer goes by the key of the operator behind it. Its rows get there too late to begin their traces.
        const [layout] = operator.state ? keyedLayoutsOf(operators.slice(operators.indexOf(operator))) : [];
        // The copy may have only one key's state, so the watermark that follows from it would be too high.
        const evictionWatermark = storedWatermark(after, operator.state);
        return this.runStep(operator, layout ? this.selectRows(rows, layout) : rows, batch, {
          ...times,
          evictionWatermark,
        });
      },
    });
    for (const trace of [...flows.values()].flatMap(({ rows }) => [...traces.allOf(rows)])) {
      const [fate, detail] = verdictOf(trace);
      setVerdict(trace, fate === 'repeat' ? ['kept', `and flagged as a repeat ${detail}`] : KEPT);
      trace.isEmitted = true;
    }
  }

  /** Begins a trace for each row that has the key, and returns those rows. */
  private followKey(rows: ColumnBatch, layout: Layout | undefined): Uint32Array {
    const ofKey = flaggedRows(this.context.key.flagRows(rows, layout));
    for (const row of ofKey) this.context.traces.follow(rows.originOf?.(row));
    return ofKey;
  }

  /** The rows to give a keyed operator. The key is looked for again, since an earlier step may have made or changed it. */
  private selectRows(rows: ColumnBatch, layout: Layout): ColumnBatch {
    const { traces } = this.context;
    const ofKey = this.followKey(rows, layout);
    if (!this.runsOnlyKey || ofKey.length === rows.length) return rows;
    const selected = takeRows(rows, ofKey);
    const staying = traces.allOf(selected);
    for (const trace of traces.allOf(rows)) if (!staying.has(trace)) traces.removeRekeyed(trace);
    return selected;
  }

  /** Runs one operator, and gives a verdict to each traced row that it holds, drops or rejects. */
  private async runStep(operator: Operator, input: ColumnBatch, batch: Batch, times: Times): Promise<ColumnBatch> {
    const { traces } = this.context;
    const { state, dropReason = 'by a step without state' } = operator;
    const filtered: Verdict = ['filtered', dropReason];
    const copy = state && this.copies.get(state.name);
    const entered = traces.allOf(input);
    const rejects: Reject[] = [];
    if (state) {
      traces.noteEventTimes(input, state.time);
      // This verdict stands for a row that does not come out, unless the tracer gives a better one.
      const undecided = state.layout.records === 'windows' ? IN_WINDOW : heldForWatermark;
      for (const trace of entered) setVerdict(trace, operator.dropReason ? filtered : undecided);
    }
    let output = await this.callOperator(operator, input, {
      batchId: batch.entry.batchId,
      times,
      store: copy?.store ?? NO_STATE,
      ownsKey: batch.ownsKey,
      storedVersion: copy?.version ?? 0,
      tracer: copy?.tracer,
      allocate: allocateFresh,
      reject: (row) => void rejects.push(row),
      warn: ignore,
      countFuture: ignore,
      reportEventTimes: ignore,
    });
    if (!state) {
      if (!output.originOf) output = withMatchedOrigins(input, output, batch.timeColumn);
      const passed = traces.allOf(output);
      for (const trace of entered) if (!passed.has(trace)) setVerdict(trace, filtered);
    }
    for (const { origin, kind, reason, bareReason = reason } of rejects)
      setVerdict(traces.get(origin), [kind === 'late' ? 'late' : 'rejected', `as ${bareReason}`]);
    if (copy) await this.endBatch(copy, operator, batch.after);
    return output;
  }

  private async callOperator(operator: Operator, input: ColumnBatch, context: OperatorContext): Promise<ColumnBatch> {
    try {
      return await operator.run(input, context);
    } catch (error) {
      if (!(error instanceof FunctionError)) throw error;
      const fault = error.describeFault((origin) => this.context.traces.realOriginText(origin));
      const cause =
        'It did not fail when that batch ran, so the job has changed since, or depends on more than its rows.';
      throw new MillraceError(error.code, `${fault}\n${cause}`, { cause: error.cause });
    }
  }

  private async openCopy(spec: StateSpec, { entry, before, timeColumn }: Batch): Promise<StateCopy> {
    const { history, key, traces, onCall } = this.context;
    const previous = operatorIn(before, spec.name);
    const isSortBuffer = spec.layout.records === 'held rows';
    const existing = this.copies.get(spec.name);
    if (existing) {
      // A keyed operator's metadata may depend on the rows of other keys, so it comes from the commit each time.
      if (!isSortBuffer) existing.store.operatorMetadata = previous?.operatorMetadata;
      return existing;
    }
    const isWanted = isSortBuffer ? undefined : key.matcherFor(spec.layout);
    const loading = new StoredState(history, spec.name, this.runsOnlyKey ? isWanted : undefined, () =>
      this.checkSize(loading.store),
    );
    const { store } = await loading.load(entry.batchId - 1);
    store.operatorMetadata = previous?.operatorMetadata;
    const stored = isWanted && (await new StoredState(history, spec.name, isWanted).load(entry.batchId - 1));
    const tracer = new OperatorTracer(spec, { traces, store, timeColumn, isWanted, onCall });
    const copy = { store, tracer, stored, version: (previous ?? spec).version ?? 0 };
    this.copies.set(spec.name, copy);
    return copy;
  }

  /** Compares the key's state with the stored one. The next batch starts from the stored one, so that no difference spreads. */
  private async endBatch(copy: StateCopy, operator: Operator, commit: Commit): Promise<void> {
    const { name, layout, version = 0 } = operator.state as StateSpec;
    const { store, stored, tracer } = copy;
    copy.version = version;
    tracer.endBatch();
    const differing = (await stored?.advanceAndCompare(commit.batchId, store, layout)) ?? [];
    // Other keys' rows decide in which batch an expired key goes, so one that is left over is no difference.
    const { newest = NO_WATERMARK } = (
      operator.expiresByNewest ? (operatorIn(commit, name)?.operatorMetadata ?? {}) : {}
    ) as DedupMetadata;
    const isLive = (state: MemoryStore | undefined, slot: Slot): boolean =>
      state?.read(slot) !== undefined && !(state.due.get(slot) < newest);
    if (differing.some(([slot, copied]) => isLive(stored?.store, slot) || isLive(store, copied)))
      this.context.onDifference(commit.batchId);
    if (version === (operatorIn(commit, name)?.version ?? 0)) stored?.overwrite(differing, store);
    store.endBatch();
  }

  private checkSize(growing: MemoryStore): void {
    const stores = new Set([growing, ...Array.from(this.copies.values(), ({ store }) => store)]);
    if ([...stores].reduce((sum, store) => sum + store.usedBytes, 0) <= this.context.stateBytes) return;
    throw new MillraceError(
      'LIMIT_EXCEEDED',
      'A job with several stateful steps is run again with all its state, and that is too large for this machine.\nRun millrace why on one with more memory. millrace state --key needs none.',
    );
  }
}

function keyedLayoutsOf(operators: readonly Operator[]): Layout[] {
  return operators.flatMap(({ kind, state }) => (state && kind !== 'sortBuffer' ? state.layout : []));
}

function storedWatermark(commit: Commit | undefined, spec: StateSpec | undefined): number {
  return (spec && operatorIn(commit, spec.name)?.watermark) ?? NO_WATERMARK;
}

function heldForWatermark({ time }: Trace): Verdict {
  return ['held', `until the watermark passes ${time === undefined ? 'its time' : timeText(time)}`];
}

function checkSameJob(commit: Commit, operators: readonly Operator[], location: string): void {
  const unknown = commit.operators.find(
    (stored) => !operators.some(({ state }) => state?.name === stored.name && changesOf(stored, state).length === 0),
  );
  if (!unknown) return;
  throw new MillraceError(
    'CHECKPOINT_MISMATCH',
    `The checkpoint ${location} belongs to another job: this one has no step like its ${quote(unknown.name)}.\nName the job that wrote it.`,
  );
}
