import { getHeapStatistics } from 'node:v8';
import { hasCode, MillraceError } from '../../base/errors.js';
import { plural } from '../../base/text.js';
import type { Commit, OffsetLogEntry } from '../../checkpoint/records.js';
import { checkGroupMetadata } from '../../cluster/group-metadata.js';
import { parseTask } from '../../cluster/stages.js';
import { planTask } from '../../cluster/task-plans.js';
import type { Environment } from '../../contracts/context.js';
import type { Layout } from '../../contracts/operator.js';
import { timeColumnOf } from '../../contracts/source.js';
import type { QueryPlan } from '../../engine/plan.js';
import { isByWholeRow } from '../../operators/keyed.js';
import { History } from '../history.js';
import { KeyQuery } from '../key-query.js';
import type { Explanation, TracedCall } from './explanation.js';
import { Replays } from './replays.js';
import { Rerun, type RerunOptions } from './rerun.js';
import { bytesOfTrace, Traces } from './traces.js';
import { keyGuesser } from './unreadable.js';

const MOST_CALLS = 100_000;
// Of the heap, for the rows that are listed, and as much for the calls. A search leaves most of it to its query.
const OWN_SHARE = 1 / 4;
const GUEST_SHARE = 1 / 16;
const CALL_BYTES = 300;
const ROW_BYTES = 32;

interface Setting {
  readonly environment: Environment;
  readonly signal?: AbortSignal;
  readonly heapShare?: number;
}

/** The job that ran a batch. It is the same object for as long as the job is the same. */
export type JobOf = (plan: OffsetLogEntry, history: History) => QueryPlan | Promise<QueryPlan>;

/** Beside the running query. `key` is as it was typed: one text for each column, or one with commas. */
export async function explainKey(
  plan: QueryPlan,
  key: readonly string[],
  environment: Environment,
  { signal }: { signal?: AbortSignal } = {},
): Promise<Explanation> {
  if (plan.checkpoint === undefined)
    throw new MillraceError(
      'INVALID_OPTION',
      'This query has no checkpoint, and so no history to search. Give it one with the option checkpoint (--checkpoint).',
    );
  const histories = await History.allAt(plan.checkpoint, environment).catch((error) =>
    // The first batch makes it.
    hasCode(error, 'INPUT_NOT_FOUND') ? [] : Promise.reject(error),
  );
  // Where rows have keys, nothing typed is the empty text, and not all of them.
  const hasKeys = layoutsOf(histories).some((layout) => layout.key.length > 0 || isByWholeRow(layout));
  const texts = key.length === 0 && hasKeys ? [''] : key;
  return explain(histories, () => plan, texts, { environment, signal, heapShare: GUEST_SHARE });
}

function layoutsOf(histories: readonly History[]): Layout[] {
  return histories.flatMap(({ last }) => last.operators.map(({ layout }) => layout));
}

export async function explain(
  histories: readonly History[],
  jobOf: JobOf,
  texts: readonly string[],
  { environment, signal = new AbortController().signal, heapShare = OWN_SHARE }: Setting,
): Promise<Explanation> {
  const key = new KeyQuery(texts);
  const parts: Explanation[] = [];
  let room = heapShare * getHeapStatistics().heap_size_limit;
  for (const [i, history] of histories.entries()) {
    // A task leaves some for those after it.
    const mostBytes = i + 1 < histories.length ? room / 2 : room;
    parts.push(await new Explainer(history, key, { environment, signal, mostBytes }).explain(ofTasks(jobOf)));
    for (const { json } of parts[i].rows) room -= bytesOfTrace(json);
  }
  const compared = layoutsOf(histories).flatMap((layout) => (layout.records === 'last values' ? layout.value : []));
  const rows = parts.flatMap((part) => part.rows);
  const notices = parts.flatMap((part) => part.notices);
  if (histories.length === 0) notices.push('No batch has been committed yet.');
  else if (rows.length === 0 && key.caution) notices.push(key.caution);
  return {
    rows,
    calls: parts.flatMap(({ calls }) => calls),
    notices,
    compared: [...new Set(compared.map(({ name }) => name))],
  };
}

/** For a task of a group, gives its part of the job. */
function ofTasks(jobOf: JobOf): JobOf {
  let known: { whole: QueryPlan; part: QueryPlan } | undefined;
  return async (plan, history) => {
    const whole = await jobOf(plan, history);
    const { group, task, location } = history;
    if (!group || task === undefined) return whole;
    if (known?.whole === whole) return known.part;
    checkGroupMetadata(group, whole, location);
    known = { whole, part: planTask(whole, group, task) };
    return known.part;
  };
}

/** Follows a key through the retained batches of one task. */
class Explainer {
  private readonly inquiry: RerunOptions;
  private readonly replays: Replays;
  private readonly signal: AbortSignal;
  private rerun: Rerun;
  private calls: TracedCall[] = [];
  private readonly mostBytes: number;
  private bytesOfCalls = 0;
  private lostCalls = 0;
  private readonly gaps: { first: number; last: number; cause: string }[] = [];
  private readonly differences: number[] = [];
  private doubtful = 0;

  constructor(
    history: History,
    key: KeyQuery,
    { environment, signal, mostBytes }: { environment: Environment; signal: AbortSignal; mostBytes: number },
  ) {
    this.mostBytes = mostBytes;
    this.inquiry = {
      history,
      key,
      traces: new Traces(mostBytes),
      stateBytes: environment.stateBytes,
      onCall: (call) => this.noteCall({ ...call, task: history.task }),
      onDifference: (batchId) => void this.differences.push(batchId),
    };
    this.replays = new Replays(history, environment, signal);
    this.rerun = new Rerun(this.inquiry);
    this.signal = signal;
  }

  async explain(jobOf: JobOf): Promise<Explanation> {
    const { history, traces } = this.inquiry;
    const { loss, oldest, last } = history;
    try {
      for (let batchId = oldest; batchId <= last.batchId; batchId++) {
        this.signal.throwIfAborted();
        await this.runBatch(batchId, jobOf).catch((error) => this.skip(batchId, error));
      }
    } finally {
      await this.replays.close();
    }
    const notices = [loss, ...this.notices(), ...traces.notices()].filter((notice) => notice !== undefined);
    // A row that a task has only sent on gets its fate from the next stage.
    const sendsOn = history.group?.shuffles[parseTask(history.task ?? '')[0]] !== undefined;
    const rows = traces.inInputOrder(history.task).filter(({ fate, detail }) => !sendsOn || fate !== 'kept' || detail);
    return { rows, calls: this.calls, notices, compared: [] };
  }

  private async runBatch(batchId: number, jobOf: JobOf): Promise<void> {
    const { history, key, traces } = this.inquiry;
    history.check(batchId);
    const plan = await history.plan(batchId);
    if (plan.flushes !== undefined) return;
    const before = await history.commit(batchId - 1);
    const after = (await history.commit(batchId)) as Commit;
    const job = await jobOf(plan, history);
    const { rows, rejects, resolvedSchema } = await this.replays.read(job, plan, before);
    const time = timeColumnOf(job.schema, resolvedSchema);
    await this.rerun.run(rows, {
      entry: plan,
      before,
      after,
      graph: job.graphFor(resolvedSchema),
      time,
      ownsKey: job.ownsKey,
    });
    const isOfKey = keyGuesser(key, job.schema, resolvedSchema);
    for (const reject of rejects) {
      const isOurs = isOfKey(reject);
      if (isOurs)
        traces.addUnreadable(reject.origin, JSON.stringify(reject.raw ?? reject.values ?? ''), `as ${reject.reason}`);
      if (isOurs === undefined) this.doubtful++;
    }
  }

  /** Goes on after a batch whose input or history is gone, from the state that was stored with it. */
  private async skip(batchId: number, error: unknown): Promise<void> {
    const { history, traces } = this.inquiry;
    const isOvertaken = batchId < history.oldest || (await history.wasCleanedUp(error));
    const cause = isOvertaken ? 'the running query has removed its history' : describeLostInput(error);
    traces.abandon(batchId);
    while (this.calls.at(-1)?.batchId === batchId) this.bytesOfCalls -= bytesOf(this.calls.pop() as TracedCall);
    const gap = this.gaps.at(-1);
    if (gap?.last === batchId - 1) gap.last = batchId;
    else {
      this.gaps.push({ first: batchId, last: batchId, cause });
      traces.freeze(`as of batch ${batchId - 1}`);
    }
    this.rerun = new Rerun(this.inquiry);
    await this.replays.close();
  }

  private noteCall(call: TracedCall): void {
    this.bytesOfCalls += bytesOf(call);
    if (this.calls.push(call) < 2 * MOST_CALLS && this.bytesOfCalls < this.mostBytes) return;
    let lost = 0;
    while (
      lost < this.calls.length - 1 &&
      (this.calls.length - lost > MOST_CALLS || 2 * this.bytesOfCalls > this.mostBytes)
    )
      this.bytesOfCalls -= bytesOf(this.calls[lost++]);
    this.calls = this.calls.slice(lost);
    this.lostCalls += lost;
  }

  private *notices(): Generator<string> {
    const { history, key } = this.inquiry;
    const of = history.task === undefined ? '' : ` of ${history.task}`;
    for (const { first, last, cause } of this.gaps)
      yield `Batch ${first}${of} is left out, as ${cause}.${last > first ? ` So is each batch up to ${last}.` : ''}`;
    if (this.differences.length > 0)
      yield `In ${plural(new Set(this.differences).size, 'batch', 'batches')}${of}, the first being ${this.differences[0]}, this job gives the key another state than was stored. It has changed since, or depends on more than its rows, so the fates may not be those that the rows had.`;
    if (this.doubtful > 0)
      yield `${plural(this.doubtful, 'other row')}${of} could not be read, and ${this.doubtful === 1 ? 'does' : 'do'} not seem to have the key ${key}. See the rejected rows.`;
    if (this.lostCalls > 0) yield `The first ${plural(this.lostCalls, 'call')} of the function are left out.`;
  }
}

function bytesOf({ rowsIn, rowsOut, before, after }: TracedCall): number {
  return [...rowsIn, ...rowsOut, before, after].reduce((sum, text) => sum + ROW_BYTES + text.length, CALL_BYTES);
}

/** Throws an error that says anything else. A new reader cannot tell a deleted topic from one that never was. */
function describeLostInput(error: unknown): string {
  if (!hasCode(error, 'INPUT_GONE', 'INPUT_NOT_FOUND')) throw error;
  return `its input is gone or has changed (${error.fault})`;
}
