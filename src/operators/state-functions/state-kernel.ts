import { ByteWriter } from '../../base/bytes.js';
import { MillraceError, messageOf } from '../../base/errors.js';
import { quoteNonFinite, stringifyExactly } from '../../base/json.js';
import { describe } from '../../base/text.js';
import { isoText, NEVER } from '../../base/time.js';
import { type ColumnBatch, type Field, type RowOrigin, timesOf } from '../../columns/batch.js';
import type { Groups } from '../../columns/grouping.js';
import { readKey } from '../../columns/keys.js';
import { invertPermutation } from '../../columns/reshape.js';
import { RowReader } from '../../columns/row-reader.js';
import { RowWriter } from '../../columns/row-writer.js';
import type { OperatorContext, Slot } from '../../contracts/operator.js';
import { jsonLine } from '../../formats/json/write.js';
import { functionFailed, type OnError } from '../failure.js';
import type { Clock, Keyed } from '../keyed.js';
import { partitionOf } from '../partitions.js';
import { Disorder, sparkTime } from '../watermark.js';
import { CallOrder } from './call-order.js';
import { type CallContext, type KeyedProcessor, newCallContext } from './keyed-processor.js';

export interface StateFunctionOptions extends Keyed {
  /** The method that was given the function. */
  readonly step: string;
  readonly output: readonly Field[];
  readonly clock: Clock | undefined;
  /** Whether rows come in order of time across batches, which takes a watermark. */
  readonly ordered: boolean;
  readonly onError: OnError;
  readonly stateVersion: number | undefined;
  readonly migrate: ((old: unknown, fromVersion: number) => unknown) | undefined;
  createProcessor(moment: CallContext): KeyedProcessor;
}

// A key's state becomes objects for each call, which take many times its bytes.
const MAX_KEY_STATE_BYTES = 32 * 2 ** 20;
// Timers that keep setting one another without moving forward would never end.
const MOST_STEPS_BACK = 100;

/** One batch of any state function: calls for each key's rows, and then for the timers that are due. */
export class StateKernel {
  private readonly out: RowWriter;
  private readonly reader: RowReader;
  private readonly times: Float64Array | undefined;
  private readonly moment: CallContext;
  private readonly program: KeyedProcessor;
  private readonly record = new ByteWriter();
  private readonly disorder = new Disorder();
  private readonly calls: CallOrder | undefined;
  /** For each row of the groups, its place in the input. */
  private readonly inputRows: Uint32Array | undefined;
  /** Where the key is one string, it is the one that the rows have too. */
  private readonly textKeyOf: ((row: number) => string) | undefined;
  /** Whether timers fire between the calls for rows. */
  private readonly firesInOrder: boolean;
  /** For each emitted row, where a later watermark needs its partition. */
  private readonly origins: (RowOrigin | undefined)[] | undefined;
  private slot = 0;
  private key: unknown;
  /** The time of the open key's newest row. Its record starts with that. */
  private newest = -NEVER;
  private lineOf: ((row: number) => string) | undefined;

  constructor(
    private readonly groups: Groups,
    private readonly options: StateFunctionOptions,
    private readonly context: OperatorContext,
  ) {
    this.out = new RowWriter(options.output);
    this.reader = new RowReader(groups.rows);
    this.textKeyOf = options.key.length === 1 ? this.reader.stringsOf(options.key[0].name) : undefined;
    this.times = timesOf(groups.rows, options.time);
    const { clock, setBack } = context.times;
    this.moment = newCallContext(options.clock, clock, options.clock === 'processing' ? setBack : 0);
    this.calls = options.ordered ? new CallOrder() : undefined;
    this.firesInOrder = options.ordered && options.clock === 'event';
    this.origins = context.needsPartitions ? [] : undefined;
    this.inputRows = options.ordered ? invertPermutation(groups.targets) : undefined;
    this.program = options.createProcessor(this.moment);
  }

  /** Returns whether the key should be called even if it has no rows. */
  seed(slot: Slot, state: unknown): boolean {
    this.open(slot);
    const wantsCall = this.program.seed(state);
    this.save(slot);
    return wantsCall;
  }

  migrate(slots: Uint32Array): void {
    const { moment, context } = this;
    // Nothing expires here: that is for the calls and timers, which know the time.
    moment.readAt = -NEVER;
    for (const slot of slots) {
      this.open(slot);
      try {
        this.program.migrate((old) => checkMigrated(this.options.migrate?.(old, context.storedVersion)));
      } catch (error) {
        throw functionFailed(error, { step: 'migrate', batchId: context.batchId, key: describe(this.key) });
      }
      this.save(slot);
    }
    moment.readAt = moment.processingTime + moment.setBack;
  }

  callWithoutRows(slot: Slot): void {
    this.open(slot);
    this.call(0, 0);
    this.save(slot);
  }

  takeGroups(slots: Uint32Array): void {
    const { starts } = this.groups;
    for (let group = 0; group < slots.length; group++) {
      this.open(slots[group], this.textKeyOf?.(starts[group]));
      this.watchOrder(starts[group], starts[group + 1]);
      if (this.options.ordered) this.callInOrder(starts[group], starts[group + 1]);
      else this.call(starts[group], starts[group + 1]);
      this.save(slots[group]);
    }
  }

  /** Fires the timers before `limit`. A drain then fires those that are left, but none that they set. */
  wake(slot: Slot, limit: number): void {
    const { program } = this;
    this.open(slot);
    if (this.firesInOrder) this.fireInOrder(limit);
    else this.fireBefore(limit);
    const left: number[] = [];
    for (let at = program.timerAfter(-NEVER); at < NEVER && this.context.times.draining; at = program.timerAfter(at))
      left.push(at);
    for (const at of left) if (program.hasTimer(at)) this.call(0, 0, at);
    this.moment.readAt = limit;
    this.save(slot);
  }

  finish(): ColumnBatch {
    this.disorder.report(this.groups.rows, this.context);
    const { origins } = this;
    const emitted = { ...this.out.finish(), originOf: origins && ((row: number) => origins[row]) };
    const output = this.context.tracer?.emitted(emitted) ?? emitted;
    return this.calls?.sort(output) ?? output;
  }

  private watchOrder(start: number, end: number): void {
    const { times, newest } = this;
    const { order } = this.groups;
    if (times === undefined || this.options.watermark !== undefined) return;
    for (let i = start; i < end && times[order[i]] < newest; i++) this.disorder.note(order[i]);
    this.newest = Math.max(newest, times[order[end - 1]]);
  }

  /** One call for each time, so that timers can come between them, and no cut into batches changes what a call gets. */
  private callInOrder(start: number, end: number): void {
    const { order } = this.groups;
    const times = this.times as Float64Array;
    for (let from = start, to = start; from < end; from = to) {
      const time = times[order[from]];
      while (to < end && times[order[to]] === time) to++;
      if (this.firesInOrder) this.fireInOrder(time);
      this.call(from, to);
      if (this.firesInOrder) this.fireInOrder(time, time);
    }
  }

  /**
   * A timer that is set behind the time that its key has `reached` fires at once, and at that time. If it waited for
   * another turn, the cut into batches would decide when that is.
   */
  private fireInOrder(limit: number, reached = -NEVER): void {
    const { program } = this;
    let now = reached;
    let last = -NEVER;
    let stepsBack = 0;
    for (let at = program.timerAfter(-NEVER); at < limit; at = program.timerAfter(-NEVER)) {
      if (at > now) {
        now = at;
        stepsBack = 0;
      }
      if (at <= last && ++stepsBack > MOST_STEPS_BACK) this.giveUpTimer(at);
      else {
        this.call(0, 0, at, now);
        last = at;
      }
    }
  }

  private giveUpTimer(at: number): void {
    this.program.cancel(at);
    this.rejectKey(
      `the timer of ${this.options.step} for key ${describe(this.key)} at ${isoText(at)} was dropped: ` +
        `${MOST_STEPS_BACK} in a row had been set for no later than the one that was firing. Set it for a later time`,
    );
  }

  /** A timer that is set for no later than the one in hand waits for another turn, or this might never end. */
  private fireBefore(limit: number): void {
    for (let at = this.program.timerAfter(-NEVER); at < limit; at = this.program.timerAfter(at)) this.call(0, 0, at);
  }

  /** Calls the function for these rows of the groups, or for a timer that fires at `firesAt`. */
  private call(from: number, to: number, timer?: number, firesAt = timer): void {
    const { program, out } = this;
    const emitted = out.length;
    const { tracer } = this.context;
    const before = tracer && program.describe();
    this.setMoment(from, to, firesAt);
    try {
      if (timer === undefined) program.onRows(this.reader.rows(this.groups.order, from, to), out);
      else program.fire(timer, out);
    } catch (error) {
      this.fail(error, from, to);
      out.truncate(emitted);
      program.undo();
    }
    tracer?.called(this.slot, {
      rows: this.groups.rows,
      order: this.groups.order.subarray(from, to),
      timer: timer === undefined ? undefined : timer - this.moment.setBack,
      before,
      after: program.describe(),
      emitted: out.length - emitted,
    });
    if (out.length > emitted) this.noteOrigin(from, to, emitted);
  }

  /** For the rows from `emitted` on, which a call for these rows of the groups has made. */
  private noteOrigin(from: number, to: number, emitted: number): void {
    const { out, origins, groups } = this;
    const origin = origins && partitionOf(groups.rows, groups.order.subarray(from, to));
    while (origins && origins.length < out.length) origins.push(origin);
    if (this.calls === undefined) return;
    const key = this.context.store.key(this.slot);
    const cause =
      to > from
        ? (this.inputRows as Uint32Array)[this.groups.order[from]]
        : Buffer.from(key.data.subarray(key.at, key.end));
    this.calls.note({ from: emitted, to: out.length, time: this.moment.oldest, cause });
  }

  private setMoment(from: number, to: number, timer: number | undefined): void {
    const { moment, times, options } = this;
    const { order } = this.groups;
    const { evictionWatermark, lateEventsWatermark, clock } = this.context.times;
    const hasRows = times !== undefined && to > from;
    moment.oldest = hasRows ? times[order[from]] : options.clock === 'event' ? (timer ?? NEVER) : NEVER;
    if (options.watermark === undefined) return;
    // In order, a function's watermark is the time that it has got to, which no cut into batches changes.
    moment.watermark = options.ordered && moment.oldest < NEVER ? moment.oldest : sparkTime(evictionWatermark);
    if (options.clock !== 'event') return;
    // A row from the future must not expire, or keep alive, what its key's other rows write.
    const maxEventTime = options.ordered ? NEVER : clock + options.watermark.maxAhead;
    moment.readAt = moment.oldest < maxEventTime ? moment.oldest : sparkTime(lateEventsWatermark);
    moment.writtenAt = moment.readAt;
    for (let i = from; hasRows && i < to && times[order[i]] <= maxEventTime; i++) moment.writtenAt = times[order[i]];
  }

  private fail(error: unknown, from: number, to: number): void {
    const { step, onError } = this.options;
    const { rows, order } = this.groups;
    const key = describe(this.key);
    if (onError === 'fail')
      throw functionFailed(error, {
        step,
        batchId: this.context.batchId,
        key,
        origin: to > from ? rows.originOf?.(order[from]) : undefined,
      });
    const reason = `the function of ${step} failed for key ${key}${to > from ? '' : ', in a call without rows'}: ${messageOf(error)}`;
    this.lineOf ??= jsonLine(rows);
    for (const row of order.subarray(from, to))
      this.context.reject({ kind: 'failed', reason, origin: rows.originOf?.(row), values: this.lineOf(row) });
    if (to === from) this.rejectKey(reason);
  }

  private rejectKey(reason: string): void {
    this.context.reject({ kind: 'failed', reason, values: stringifyExactly({ key: this.key }, quoteNonFinite) });
  }

  private open(slot: Slot, key?: string): void {
    const { store } = this.context;
    this.key = key ?? readKey(store.key(slot), this.options.key);
    const record = store.read(slot);
    this.slot = slot;
    this.newest = record ? record.float64() : -NEVER;
    this.program.open(this.key, record);
  }

  private save(slot: Slot): void {
    const { program, record } = this;
    const { store } = this.context;
    record.length = 0;
    record.float64(this.newest);
    program.save(record);
    if (record.length === 8) return store.remove(slot);
    if (record.length > MAX_KEY_STATE_BYTES) {
      throw new MillraceError(
        'LIMIT_EXCEEDED',
        `The state of ${this.options.step} for key ${describe(this.key)} is larger than 32 MB in batch ${this.context.batchId}, which is the limit.\n` +
          'Keep less for a key, or group by a finer one. Nothing committed is lost.',
      );
    }
    store.write(slot, record);
    store.due.set(slot, program.due);
    store.holds.set(slot, program.hold);
  }
}

/** A forgotten `return` must not wipe the state. */
function checkMigrated(state: unknown): unknown {
  if (state !== undefined) return state;
  throw new MillraceError('INVALID_STATE', 'it returned undefined. Return the new state, for every older version.');
}
