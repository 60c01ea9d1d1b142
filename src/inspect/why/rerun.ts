import { MillraceError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Commit, OffsetLogEntry, StoredOperator } from '../../checkpoint/records.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { flaggedRows, takeRows } from '../../columns/reshape.js';
import { allocateFresh } from '../../columns/scratch.js';
import type { Reject } from '../../contracts/context.js';
import type { Operator, OperatorContext, StateSpec, Times } from '../../contracts/operator.js';
import { type GraphNode, operatorsOf, rewriteGraph } from '../../engine/graph.js';
import { runGraph } from '../../engine/run-graph.js';
import { NO_WATERMARK } from '../../engine/watermark.js';
import { FunctionError } from '../../operators/failure.js';
import { MemoryStore } from '../../state/memory-store.js';
import { changesOf } from '../../state/spec-changes.js';
import type { History } from '../history.js';
import type { KeyQuery } from '../key-query.js';
import { StoredState } from '../stored-state.js';
import { timeText } from '../values.js';
import type { TracedCall } from './explanation.js';
import { withOriginsOf } from './pairing.js';
import { OperatorTracer } from './tracer.js';
import { decide, type Trace, type Traces, type Verdict, verdictOf } from './traces.js';

export interface RerunOptions {
  readonly history: History;
  readonly key: KeyQuery;
  readonly traces: Traces;
  readonly stateBytes: number;
  onCall(call: TracedCall): void;
  /** The job gave the key another state than the query had stored. */
  onDifference(batchId: number): void;
}

/** A batch as it was committed, and the steps of the job. */
interface Batch {
  readonly entry: OffsetLogEntry;
  readonly before: Commit | undefined;
  readonly after: Commit;
  readonly graph: GraphNode;
  readonly ownsKey: OperatorContext['ownsKey'];
  readonly time: string | undefined;
}

interface Opened {
  readonly store: MemoryStore;
  readonly tracer: OperatorTracer;
  /** The key's state as the query stored it. */
  readonly stored: StoredState | undefined;
  version: number;
}

const isKeyed = ({ kind, state }: Operator): boolean => state !== undefined && kind !== 'sortBuffer';
const NO_STATE = new MemoryStore();
const KEPT: Verdict = ['kept', ''];
const IN_WINDOW: Verdict = ['kept', 'in the totals of its window'];
const nothing = (): undefined => undefined;

/**
 * Runs committed batches again, one after another, on a copy of their state. A job with one stateful step needs only
 * the key's state and rows. With several, any row may bear on the key, so all are run.
 */
export class Rerun {
  private readonly opened = new Map<string, Opened>();

  constructor(private readonly options: RerunOptions) {}

  async run(input: ColumnBatch, batch: Batch): Promise<void> {
    const { history, key, traces } = this.options;
    const all = operatorsOf(batch.graph);
    const layouts = all.filter(isKeyed).map(({ state }) => (state as StateSpec).layout);
    const isAlone = layouts.length === 1;
    checkSteps(batch.after, all, history.location);
    key.check(layouts);
    const tagged = traces.begin(batch.entry.batchId, input, batch.time);
    for (const layout of layouts.length > 0 ? layouts : [undefined]) this.follow(tagged, key.flagRows(tagged, layout));
    // A stateful step that was added to the job later has no stored state, and did not run in this batch.
    const graph = rewriteGraph(batch.graph, (each) => (each.state && !storedIn(batch.after, each.state) ? [] : [each]));
    const { rows } = await runGraph(graph, tagged, batch.entry, {
      stateOf: async ({ state }) => ({
        store: state ? (await this.open(state, batch, isAlone)).store : NO_STATE,
        watermark: (state && storedIn(batch.before, state)?.watermark) ?? NO_WATERMARK,
      }),
      run: async (operator, given, times) => {
        const { state } = operator;
        // Rows that are sorted for a step meet it in a later batch, when it is too late to begin following them.
        const owner = state && all.slice(all.indexOf(operator)).find(isKeyed)?.state;
        const admitted = owner ? this.admit(given, owner, isAlone) : given;
        traces.takeTimes(admitted, state?.time);
        const own = state && this.opened.get(state.name);
        // The copy may have only one key's state, so the watermark that follows from it would be too high.
        const evictionWatermark = (state && storedIn(batch.after, state)?.watermark) ?? NO_WATERMARK;
        const made = await this.step(operator, admitted, own, batch, { ...times, evictionWatermark });
        if (own && state) await this.settle(own, state, batch.after);
        return made;
      },
    });
    for (const trace of this.tracesIn(rows)) {
      const [fate, detail] = verdictOf(trace);
      decide(trace, fate === 'repeat' ? ['kept', `and flagged as a repeat ${detail}`] : KEPT);
      trace.isOut = true;
    }
  }

  private follow(rows: ColumnBatch, flags: Uint8Array): void {
    for (const row of flaggedRows(flags)) this.options.traces.follow(rows.originOf?.(row));
  }

  /** An earlier step may have made or changed the key. */
  private admit(rows: ColumnBatch, { layout }: StateSpec, isAlone: boolean): ColumnBatch {
    const { key, traces } = this.options;
    const flags = key.flagRows(rows, layout);
    this.follow(rows, flags);
    if (!isAlone || !flags.includes(0)) return rows;
    const own = takeRows(rows, flaggedRows(flags));
    const staying = this.tracesIn(own);
    for (const trace of this.tracesIn(rows)) if (!staying.has(trace)) traces.forget(trace);
    return own;
  }

  private async step(
    operator: Operator,
    input: ColumnBatch,
    own: Opened | undefined,
    { entry, time, ownsKey }: Batch,
    times: Times,
  ): Promise<ColumnBatch> {
    const { traces } = this.options;
    const { state } = operator;
    const rejects: Reject[] = [];
    const entered = this.tracesIn(input);
    // A verdict stands for a row that does not come out, unless a witness gives a better one.
    if (state)
      for (const trace of entered) decide(trace, state.layout.records === 'windows' ? IN_WINDOW : heldForOrder);
    const made = await this.attempt(operator, input, {
      batchId: entry.batchId,
      times,
      store: own?.store ?? NO_STATE,
      ownsKey,
      storedVersion: own?.version ?? 0,
      tracer: own?.tracer,
      allocate: allocateFresh,
      reject: (row) => void rejects.push(row),
      warn: nothing,
      countFuture: nothing,
      reportEventTimes: nothing,
    });
    const output = made.originOf || state ? made : withOriginsOf(input, made, time);
    const passed = state ? entered : this.tracesIn(output);
    const filtered: Verdict = ['filtered', operator.dropReason ?? 'by a step without state'];
    for (const trace of entered) if (!passed.has(trace)) decide(trace, filtered);
    for (const { origin, kind, reason, bareReason = reason } of rejects)
      decide(traces.at(origin), [kind === 'late' ? 'late' : 'rejected', `as ${bareReason}`]);
    return output;
  }

  private async attempt(operator: Operator, input: ColumnBatch, context: OperatorContext): Promise<ColumnBatch> {
    try {
      return await operator.run(input, context);
    } catch (error) {
      if (!(error instanceof FunctionError)) throw error;
      const fault = error.describeFault((origin) => this.options.traces.describe(origin));
      throw new MillraceError(
        error.code,
        `${fault}\nIt did not fail when that batch ran, so the job has changed since, or depends on more than its rows.`,
        { cause: error.cause },
      );
    }
  }

  private tracesIn({ length, originOf }: ColumnBatch): Set<Trace> {
    const found = new Set<Trace | undefined>();
    for (let row = 0; row < length; row++) found.add(this.options.traces.at(originOf?.(row)));
    found.delete(undefined);
    return found as Set<Trace>;
  }

  private async open(spec: StateSpec, { entry, before, time }: Batch, isAlone: boolean): Promise<Opened> {
    const { history, key, traces, onCall } = this.options;
    const was = storedIn(before, spec);
    const holdsRows = spec.layout.records === 'held rows';
    let own = this.opened.get(spec.name);
    if (!own) {
      const wanted = holdsRows ? undefined : key.testFor(spec.layout);
      const copy = new StoredState(history, spec.name, isAlone ? wanted : undefined, () => this.checkSize(copy.store));
      const { store } = await copy.load(entry.batchId - 1);
      const stored = wanted && (await new StoredState(history, spec.name, wanted).load(entry.batchId - 1));
      const tracer = new OperatorTracer(spec, { traces, store, time, wanted, onCall });
      own = { store, tracer, stored, version: (was ?? spec).version ?? 0 };
      store.operatorMetadata = was?.operatorMetadata;
      this.opened.set(spec.name, own);
    }
    // It may depend on the rows of other keys.
    if (!holdsRows) own.store.operatorMetadata = was?.operatorMetadata;
    return own;
  }

  /** Compares the key's state with what was stored, and goes on from the stored one. */
  private async settle(own: Opened, spec: StateSpec, commit: Commit): Promise<void> {
    const { layout, version = 0 } = spec;
    const { batchId } = commit;
    const { store, stored } = own;
    own.version = version;
    own.tracer.endBatch();
    const differing = (await stored?.follow(batchId, store, layout)) ?? [];
    if (differing.length > 0) this.options.onDifference(batchId);
    if (version === (storedIn(commit, spec)?.version ?? 0)) stored?.impose(differing, store);
    store.endBatch();
  }

  private checkSize(growing: MemoryStore): void {
    const stores = new Set([growing, ...[...this.opened.values()].map(({ store }) => store)]);
    if ([...stores].reduce((sum, store) => sum + store.usedBytes, 0) <= this.options.stateBytes) return;
    throw new MillraceError(
      'LIMIT_EXCEEDED',
      'A job with several stateful steps is run again with all its state, and that is too large for this machine.\nRun millrace why on one with more memory. millrace state --key needs none.',
    );
  }
}

function storedIn(commit: Commit | undefined, { name }: { name: string }): StoredOperator | undefined {
  return commit?.operators.find((each) => each.name === name);
}

function heldForOrder({ time }: Trace): Verdict {
  return ['held', `until the watermark passes ${time === undefined ? 'its time' : timeText(time)}`];
}

function checkSteps(after: Commit, operators: readonly Operator[], location: string): void {
  const misfit = after.operators.find(
    (stored) => !operators.some(({ state }) => state?.name === stored.name && changesOf(stored, state).length === 0),
  );
  if (misfit)
    throw new MillraceError(
      'CHECKPOINT_MISMATCH',
      `The checkpoint ${location} belongs to another job: this one has no step like its ${quote(misfit.name)}.\nName the job that wrote it.`,
    );
}
