import type { ByteReader, ByteWriter } from '../../base/bytes.js';
import { MillraceError } from '../../base/errors.js';
import { describe } from '../../base/text.js';
import { MAX_TIMESTAMP } from '../../base/time.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { RowWriter } from '../../columns/row-writer.js';
import type { Clock } from '../keyed.js';

/** The circumstances of one call of a user's function. The kernel changes it between calls. */
export interface CallContext {
  readonly clock: Clock | undefined;
  readonly processingTime: number;
  /** On the processing clock: by how much stored timers and expiries are later than the function knows them. */
  readonly setBack: number;
  /** As the function sees it. Null where the job has none. */
  watermark: number | null;
  /** The event time of the call's first row, or the time at which its timer fires. Infinity if it has neither. */
  oldest: number;
  /** By the operator's clock: the time that a TTL is checked against, and the time that a new one counts from. */
  readAt: number;
  writtenAt: number;
}

export function newCallContext(clock: Clock | undefined, processingTime: number, setBack = 0): CallContext {
  return {
    clock,
    processingTime,
    setBack,
    watermark: null,
    oldest: Number.POSITIVE_INFINITY,
    readAt: processingTime + setBack,
    writtenAt: processingTime + setBack,
  };
}

/** One kind of state function, for one key at a time: what its record holds, and how the user's code is called. */
export interface KeyedProcessor {
  open(key: unknown, record: ByteReader | undefined): void;
  /** Gives the key its initial state. Returns whether that is worth a call with no rows. */
  seed(state: unknown): boolean;
  /** Replaces the state by what `convert` makes of it, as `describe` gives it. Timers stay. */
  migrate(convert: (old: unknown) => unknown): void;
  onRows(rows: AnyRow[], out: RowWriter): void;
  /** The earliest timer after `time`, or Infinity. */
  timerAfter(time: number): number;
  hasTimer(at: number): boolean;
  fire(at: number, out: RowWriter): void;
  cancel(at: number): void;
  /** Takes back a call that failed, but for its timer, which is spent. */
  undo(): void;
  /** Leaves out what has expired, and writes nothing for a key that has nothing left. */
  save(record: ByteWriter): void;
  /** After `save`: when the key next needs attention, and the oldest event time that its timers may emit. */
  readonly due: number;
  readonly hold: number;
  /** The open key's state, for a person. */
  describe(): unknown;
}

export function requireClock(moment: CallContext, call: string, needed?: Clock): void {
  if (moment.clock !== undefined && moment.clock === (needed ?? moment.clock)) return;
  throw new MillraceError(
    'TIMEOUT_NOT_ENABLED',
    `${call} needs the option clock: ${needed ? `'${needed}'` : "'event' or 'processing'"}.`,
  );
}

export function timeOf(call: string, time: unknown): number {
  const millis = time instanceof Date ? time.getTime() : time;
  if (typeof millis === 'number' && Math.abs(millis) <= MAX_TIMESTAMP) return millis;
  throw new MillraceError('INVALID_VALUE', `${call} takes epoch milliseconds, but was given ${describe(time)}.`);
}
