import { ByteReader, ByteWriter } from '../../base/bytes.js';
import { type Duration, parseDuration } from '../../base/duration.js';
import { MillraceError } from '../../base/errors.js';
import { keepHiddenClass } from '../../base/hidden-classes.js';
import { isoText, NEVER } from '../../base/time.js';
import { checkPlain, NUMBER, readValue, writeValue } from '../../columns/plain-data.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { RowWriter } from '../../columns/row-writer.js';
import { type CallContext, type KeyedProcessor, newCallContext, requireClock, timeOf } from './keyed-processor.js';
import { postponeHold } from './timers.js';

/** One key's state during one call. */
export interface GroupState<S> {
  readonly exists: boolean;
  /** Undefined if the key has no state. A change made in place is lost unless it is given to `update`. */
  get(): S | undefined;
  /** Takes plain data: primitives, bigint, Date, bytes, arrays, plain objects, Map and Set. */
  update(state: S): void;
  remove(): void;
  /** Whether this call is the key's timeout, and so has no rows. */
  readonly hasTimedOut: boolean;
  /** Needs `clock: 'event'`. Every call starts with no timeout, so set it again to keep it. */
  setTimeoutTimestamp(time: number): void;
  /** Needs `clock: 'processing'`. */
  setTimeoutDuration(duration: Duration): void;
  /** Null if the job has no watermark. */
  readonly watermark: number | null;
  /** The batch's clock, which a rerun after a crash repeats. */
  readonly processingTime: number;
}

export function checkState(state: unknown): void {
  if (state === undefined)
    throw new MillraceError('INVALID_STATE', 'update() was given undefined. To forget the state, call state.remove().');
}

class CallState implements GroupState<unknown> {
  readonly watermark: number | null;
  readonly processingTime: number;
  changed = false;
  timeout = NEVER;
  private checked: unknown;

  constructor(
    private value: unknown,
    private readonly current: CallContext,
    readonly hasTimedOut: boolean,
  ) {
    this.watermark = current.watermark;
    this.processingTime = current.processingTime;
  }

  get exists(): boolean {
    return this.value !== undefined;
  }

  get(): unknown {
    return this.value;
  }

  update(state: unknown): void {
    if (typeof state !== 'number' && typeof state !== 'string') this.check(state);
    this.value = state;
    this.changed = true;
  }

  remove(): void {
    this.value = undefined;
    this.changed = true;
  }

  setTimeoutTimestamp(time: number): void {
    requireClock(this.current, 'setTimeoutTimestamp', 'event');
    const at = timeOf('setTimeoutTimestamp', time);
    if (at <= 0) throw notPositive('setTimeoutTimestamp', at);
    if (at < (this.watermark ?? 0)) {
      throw new MillraceError(
        'TIMEOUT_BEFORE_WATERMARK',
        `The timeout ${isoText(at)} is before the watermark, ${isoText(this.watermark ?? 0)}. Use Math.max(time, state.watermark), or the option ordered.`,
      );
    }
    this.timeout = at;
  }

  setTimeoutDuration(duration: Duration): void {
    requireClock(this.current, 'setTimeoutDuration', 'processing');
    const millis =
      typeof duration === 'number' && duration < 0
        ? duration
        : parseDuration(duration, 'The argument of setTimeoutDuration');
    if (millis <= 0) throw notPositive('setTimeoutDuration', millis);
    this.timeout = this.processingTime + this.current.setBack + millis;
  }

  // An object that is updated row after row is checked once here, and again when it is saved.
  private check(state: unknown): void {
    checkState(state);
    if (state !== this.checked) checkPlain(state);
    this.checked = state;
  }
}

keepHiddenClass(new CallState(undefined, newCallContext(undefined, 0.5), false));

function notPositive(call: string, value: number): MillraceError {
  return new MillraceError('TIMEOUT_NOT_POSITIVE', `${call} was given ${value}, but a timeout must be above 0.`);
}

const encoded = new ByteWriter();

export type GroupFunction = (key: unknown, rows: AnyRow[], state: GroupState<unknown>) => unknown;

/**
 * Spark's `flatMapGroupsWithState` and `mapGroupsWithState`. A record holds whether a timeout is set, that timeout and
 * its hold, and the value. The value stays in bytes between calls, so that no call sees a change made in place.
 */
export class GroupStateProcessor implements KeyedProcessor {
  due = NEVER;
  hold = NEVER;
  private readonly value = new ByteWriter();
  private reader = new ByteReader(this.value.data);
  /** A number cannot be changed in place, and is the usual state. So it is kept as it is, and `value` is then unused. */
  private isNumber = false;
  private number = 0.5;
  private key: unknown;

  constructor(
    private readonly fn: GroupFunction,
    private readonly returnsOneRow: boolean,
    private readonly current: CallContext,
  ) {}

  open(key: unknown, record: ByteReader | undefined): void {
    const hasTimeout = record?.byte() === 1;
    this.key = key;
    this.due = record && hasTimeout ? record.float64() : NEVER;
    this.hold = record && hasTimeout ? record.float64() : NEVER;
    this.value.length = 0;
    this.isNumber = record !== undefined && record.at < record.end && record.view.getUint8(record.at) === NUMBER;
    if (record && this.isNumber) this.number = record.view.getFloat64(record.at + 1, true);
    else if (record) this.value.copy(record.view, record.at, record.end);
  }

  seed(state: unknown): boolean {
    this.store(state);
    return true;
  }

  migrate(convert: (old: unknown) => unknown): void {
    if (this.hasValue) this.store(convert(this.describe()));
  }

  onRows(rows: AnyRow[], out: RowWriter): void {
    this.call(rows, false, this.due, this.hold, out);
  }

  timerAfter(time: number): number {
    return this.due > time ? this.due : NEVER;
  }

  hasTimer(at: number): boolean {
    return this.due === at;
  }

  fire(at: number, out: RowWriter): void {
    const { hold } = this;
    this.cancel();
    this.call([], true, at, hold, out);
  }

  cancel(): void {
    this.due = NEVER;
    this.hold = NEVER;
  }

  /** A call changes nothing until it has succeeded. */
  undo(): void {}

  save(record: ByteWriter): void {
    if (!this.hasValue && this.due === NEVER) return;
    record.byte(this.due === NEVER ? 0 : 1);
    if (this.due !== NEVER) {
      record.float64(this.due);
      record.float64(this.hold);
    }
    if (this.isNumber) {
      record.byte(NUMBER);
      record.float64(this.number);
    } else record.copy(this.value.view, 0, this.value.length);
  }

  describe(): unknown {
    if (this.isNumber) return this.number;
    if (this.value.length === 0) return undefined;
    if (this.reader.data !== this.value.data) this.reader = new ByteReader(this.value.data);
    this.reader.at = 0;
    return readValue(this.reader);
  }

  private get hasValue(): boolean {
    return this.isNumber || this.value.length > 0;
  }

  private call(rows: AnyRow[], hasTimedOut: boolean, timeout: number, hold: number, out: RowWriter): void {
    const { fn, current } = this;
    const state = new CallState(this.describe(), current, hasTimedOut);
    const before = out.length;
    const result = fn(this.key, rows, state);
    if (this.returnsOneRow) out.add(result);
    else out.addAll(result);
    if (state.changed) this.store(state.get());
    if (state.timeout === NEVER) return this.cancel();
    // A timeout that is set again inherits the old watermark hold, unless it has moved and the call emitted rows.
    const keepsHold = state.timeout === this.due || out.length === before;
    const inherited = state.timeout > timeout ? postponeHold(hold, state.timeout, current) : hold;
    this.hold = Math.min(keepsHold ? inherited : NEVER, current.oldest, state.timeout);
    this.due = state.timeout;
  }

  private store(value: unknown): void {
    if (typeof value === 'number') this.number = value;
    else this.storeBytes(value);
    this.isNumber = typeof value === 'number';
  }

  private storeBytes(value: unknown): void {
    encoded.length = 0;
    if (value !== undefined) writeValue(encoded, value);
    this.value.length = 0;
    this.value.copy(encoded.view, 0, encoded.length);
  }
}
