import { ByteReader, ByteWriter } from '../base/bytes.js';
import { messageOf } from '../base/errors.js';
import { quoteNonFinite, stringifyExactly } from '../base/json.js';
import { describe } from '../base/text.js';
import { type Field, timesOf } from '../columns/batch.js';
import type { Groups } from '../columns/grouping.js';
import { readKey } from '../columns/keys.js';
import { RowReader } from '../columns/row-reader.js';
import { RowWriter } from '../columns/row-writer.js';
import type { OperatorContext, Slot } from '../contracts/operator.js';
import { jsonLine } from '../formats/json/write.js';
import { type Clock, NEVER, sparkTime } from './clocks.js';
import { functionFailed } from './failure.js';
import type { KeyProgram, Moment } from './key-program.js';
import type { Keyed } from './keyed.js';

export interface StateFunction extends Keyed {
  /** The method that was given the function. */
  readonly step: string;
  readonly output: readonly Field[];
  readonly clock: Clock | undefined;
  /** Whether rows come in order of time across batches, which takes a watermark. */
  readonly ordered: boolean;
  readonly onError: 'fail' | 'reject';
  program(moment: Moment): KeyProgram;
}

/** One batch of any state function: calls for each key's rows, and then for the timers that are due. */
export class StateKernel {
  readonly out: RowWriter;
  private readonly options: StateFunction;
  private readonly context: OperatorContext;
  private readonly groups: Groups;
  private readonly reader: RowReader;
  private readonly times: Float64Array | undefined;
  private readonly moment: Moment;
  private readonly program: KeyProgram;
  private readonly record = new ByteWriter();
  private key: unknown;
  private lineOf: ((row: number) => string) | undefined;

  constructor(groups: Groups, options: StateFunction, context: OperatorContext) {
    this.out = new RowWriter(options.output);
    this.options = options;
    this.context = context;
    this.groups = groups;
    this.reader = new RowReader(groups.rows);
    this.times = timesOf(groups.rows, options.time);
    this.moment = {
      clock: options.clock,
      processingTime: context.times.clock,
      watermark: null,
      oldest: NEVER,
      newest: NEVER,
    };
    this.program = options.program(this.moment);
  }

  /** Returns whether the key should be called even if it has no rows. */
  seed(slot: Slot, state: unknown): boolean {
    this.open(slot);
    const wantsCall = this.program.seed(state);
    this.save(slot);
    return wantsCall;
  }

  callWithoutRows(slot: Slot): void {
    this.open(slot);
    this.call(0, 0);
    this.save(slot);
  }

  takeGroups(slots: Uint32Array): void {
    const { starts } = this.groups;
    for (let group = 0; group < slots.length; group++) {
      this.open(slots[group]);
      if (this.options.ordered) this.callInOrder(starts[group], starts[group + 1]);
      else this.call(starts[group], starts[group + 1]);
      this.save(slots[group]);
    }
  }

  /** Fires the timers before `limit`. A drain then fires those that are left, but none that they set. */
  wake(slot: Slot, limit: number): void {
    const { program } = this;
    this.open(slot);
    this.fireBefore(limit);
    const left: number[] = [];
    for (let at = program.timerAfter(-NEVER); at < NEVER && this.context.times.draining; at = program.timerAfter(at))
      left.push(at);
    for (const at of left) if (program.hasTimer(at)) this.call(0, 0, at);
    this.setMoment(NEVER, NEVER, false);
    program.purge();
    this.save(slot);
  }

  /** One call for each time, so that timers can come between them, and no cut into batches changes what a call gets. */
  private callInOrder(start: number, end: number): void {
    const { order } = this.groups;
    const times = this.times as Float64Array;
    for (let from = start, to = start; from < end; from = to) {
      while (to < end && times[order[to]] === times[order[from]]) to++;
      if (this.options.clock === 'event') this.fireBefore(times[order[from]]);
      this.call(from, to);
    }
  }

  /** A timer that is set for no later than the one in hand waits for another turn, or this might never end. */
  private fireBefore(limit: number): void {
    for (let at = this.program.timerAfter(-NEVER); at < limit; at = this.program.timerAfter(at)) this.call(0, 0, at);
  }

  /** Calls the function for these rows of the groups, or for a timer. */
  private call(from: number, to: number, timer?: number): void {
    const { program, out, record, times, options } = this;
    const { order } = this.groups;
    const timerTime = options.clock === 'event' ? (timer ?? NEVER) : NEVER;
    if (times !== undefined && to > from) this.setMoment(times[order[from]], times[order[to - 1]], options.ordered);
    else this.setMoment(timerTime, timerTime, options.ordered && timerTime < NEVER);
    program.purge();
    record.length = 0;
    if (options.onError === 'reject') program.save(record);
    const emitted = out.length;
    try {
      if (timer === undefined) program.onRows(this.reader.rows(order, from, to), out);
      else program.fire(timer, out);
    } catch (error) {
      this.fail(error, from, to);
      out.truncate(emitted);
      program.open(this.key, record.length > 0 ? new ByteReader(record.written()) : undefined);
      if (timer !== undefined) program.dropTimer(timer);
    }
  }

  /** In order, the watermark that a function sees is the time that it has got to, which no cut into batches changes. */
  private setMoment(oldest: number, newest: number, isOwnWatermark: boolean): void {
    const { moment } = this;
    const watermark = sparkTime(this.context.times.watermark);
    moment.watermark = this.options.watermark === undefined ? null : isOwnWatermark ? oldest : watermark;
    moment.oldest = oldest;
    moment.newest = newest === NEVER ? watermark : newest;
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
        place: to > from ? rows.placeOf?.(order[from]) : undefined,
      });
    const reason = `the function of ${step} failed for key ${key}${to > from ? '' : ', in a call without rows'}: ${messageOf(error)}`;
    this.lineOf ??= jsonLine(rows);
    for (const row of order.subarray(from, to))
      this.context.reject({ reason, place: rows.placeOf?.(row), values: this.lineOf(row) });
    if (to === from) this.context.reject({ reason, values: stringifyExactly({ key: this.key }, quoteNonFinite) });
  }

  private open(slot: Slot): void {
    const { store } = this.context;
    this.key = readKey(store.key(slot), this.options.key);
    this.program.open(this.key, store.read(slot));
  }

  private save(slot: Slot): void {
    const { program, record } = this;
    const { store } = this.context;
    record.length = 0;
    program.save(record);
    if (record.length === 0) return store.remove(slot);
    store.write(slot, record);
    store.due.set(slot, program.due);
    store.holds.set(slot, program.hold);
  }
}
