import { type ByteReader, ByteWriter, countByte } from '../../base/bytes.js';
import { listOf, plural } from '../../base/text.js';
import { monotonicTime, NEVER } from '../../base/time.js';
import {
  type ColumnBatch,
  dataFields,
  type Field,
  namesOf,
  originText,
  type RowOrigin,
  timesOf,
} from '../../columns/batch.js';
import { encodeKeys } from '../../columns/keys.js';
import { readValue, writeValue } from '../../columns/plain-data.js';
import { flaggedRows, takeRows } from '../../columns/reshape.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { OperatorContext, Slot, StateStore } from '../../contracts/operator.js';
import { respellColumns } from '../../formats/values/respelling.js';
import { ExactWriter, exactReader, type HeldField, heldFields } from '../stored-rows.js';
import { Disorder } from '../watermark.js';
import { flagFilledRows } from './nulls.js';
import { withArrivals } from './source-order.js';

export const FOR_EVER = Number.MAX_VALUE;

/** How an operator of the family tells a duplicate, and what it does with one. */
export interface DedupRule {
  /** None for the whole row. */
  readonly key: readonly Field[];
  readonly time: string | undefined;
  /** Whether a row's moment is its event time, and not the batch's clock. */
  readonly byEventTime: boolean;
  /** A key is due this long after its first row's moment. */
  readonly within: number;
  /** Whether a key stops rows until it is removed, as in Spark, and not only those before it is due. */
  readonly untilRemoved?: boolean;
  /** Whether a row whose key columns are all null has no key, and so is no duplicate. */
  readonly keepsKeyless?: boolean;
  readonly renew?: boolean;
  /** Which row waits until its key is due. */
  readonly hold?: 'first' | 'last';
  /** Those of the output, where duplicates stay and are marked in the last column. */
  readonly flagged?: readonly Field[];
  /** Whether to warn of rows that are behind their key's newest. */
  readonly watchesOrder?: boolean;
  /** A later moment does not restart or renew a key whose period is running. */
  readonly maxEventTime?: number;
}

type OperatorMetadata = {
  /** Whole rows are compared in the order in which their columns first appeared, so that a job can gain columns. */
  readonly columns?: readonly string[];
  readonly held?: readonly HeldField[];
  /** The number of rows that an operator which holds rows has had. */
  readonly arrived?: number;
};

function keyColumns(store: StateStore, key: readonly Field[], fields: readonly Field[]): string[] {
  if (key.length > 0) return namesOf(key);
  const own = namesOf(dataFields(fields).filter(({ sparse }) => !sparse));
  return [...new Set([...((store.operatorMetadata as OperatorMetadata | undefined)?.columns ?? []), ...own])];
}

/** A record is the key's newest moment, and then its held row and that row's number, or nothing. */
export function heldRowOf(record: ByteReader): AnyRow | undefined {
  record.skip(8);
  return readValue(record) as AnyRow | undefined;
}

/** After `heldRowOf`. A row that was stored without a number came before all that have one. */
function arrivalOf(record: ByteReader): number {
  return record.at < record.end ? record.float64() : -1;
}

/** One batch of any operator that removes duplicates. Rows are taken in the order in which they stand. */
export class DedupKernel {
  private readonly store: StateStore;
  private readonly times: Float64Array | undefined;
  private readonly record = new ByteWriter();
  /** 1 for each row that is no duplicate. */
  private readonly firsts: Uint8Array;
  private readonly held: { readonly rowAt: (row: number) => AnyRow; readonly out: ExactWriter } | undefined;
  /** Of the held rows that it emits. Only a witness knows them, since a record has no room for a place. */
  private readonly origins: (RowOrigin | undefined)[] = [];
  /** Of those rows too. */
  private readonly arrivals: number[] = [];
  /** The number of the input's first row. */
  private readonly firstArrival: number;
  /** Rows without a time take the number of their period's first row, since periods end in that order. */
  private readonly begun: Map<Slot, number> | undefined;

  constructor(
    private readonly input: ColumnBatch,
    private readonly rule: DedupRule,
    private readonly context: OperatorContext,
  ) {
    this.store = context.store;
    this.times = timesOf(input, rule.time);
    this.firstArrival = (this.store.operatorMetadata as OperatorMetadata | undefined)?.arrived ?? 0;
    this.begun = rule.hold && !this.times && !rule.renew ? new Map() : undefined;
    this.firsts = new Uint8Array(input.length);
    this.held = rule.hold && { rowAt: exactReader(input), out: new ExactWriter(rule.flagged ?? input.fields) };
  }

  async takeRows(): Promise<void> {
    const { input, store, rule } = this;
    const columns = keyColumns(store, rule.key, input.fields);
    const held = store.size > 0 ? (store.operatorMetadata as OperatorMetadata | undefined)?.held : undefined;
    const arrived = this.firstArrival + input.length;
    if (rule.hold)
      store.operatorMetadata = {
        ...(store.operatorMetadata as OperatorMetadata),
        held: heldFields(held, input.fields),
        arrived,
      };
    if (rule.key.length === 0) store.operatorMetadata = { ...(store.operatorMetadata as OperatorMetadata), columns };
    const slots = await store.load(
      encodeKeys(respellColumns(input), columns, { mayGrow: rule.key.length === 0, allocate: this.context.allocate }),
    );
    const disorder = new Disorder();
    // A held row is written once, however often the batch replaces it.
    const pending = new Map<Slot, number>();
    const hasKey = rule.keepsKeyless ? flagFilledRows(input, namesOf(rule.key)) : undefined;
    for (let row = 0; row < input.length; row++) {
      if (hasKey === undefined || hasKey[row] === 1) this.take(row, slots[row], pending, disorder);
      else this.pass(row, slots[row]);
    }
    for (const [slot, row] of pending) this.hold(slot, row);
    disorder.report(input, this.context);
    if (hasKey) this.warnOfKeyless(hasKey);
  }

  /** Forgets the keys that are due by `time`, and emits the rows that they held. */
  async release(time: number, inclusive: boolean): Promise<void> {
    const { store } = this;
    if (!this.held) return store.expire(time, inclusive);
    for (const slot of await store.loadDue(time, inclusive)) {
      this.emit(slot, undefined, false);
      store.remove(slot);
    }
  }

  /** Rows that were held come `withArrivals`. */
  finish(): ColumnBatch {
    const { input, rule, firsts } = this;
    const { allocate } = this.context;
    const { origins } = this;
    if (this.held)
      return withArrivals(
        { ...this.held.out.finish(), originOf: this.context.tracer && ((row) => origins[row]) },
        this.arrivals,
      );
    if (!rule.flagged) return takeRows(input, flaggedRows(firsts, allocate), allocate);
    return {
      ...input,
      fields: rule.flagged,
      columns: [...input.columns, { kind: 'bool', values: firsts.map((first) => 1 - first) }],
    };
  }

  private pass(row: number, slot: Slot): void {
    this.firsts[row] = 1;
    this.emit(slot, row, false);
    this.context.tracer?.compared(slot, this.input.originOf?.(row), 'apart');
  }

  private warnOfKeyless(hasKey: Uint8Array): void {
    const { warn, batchId } = this.context;
    const count = countByte(hasKey, 0, 0, hasKey.length);
    const origin = this.input.originOf?.(hasKey.indexOf(0));
    warn(
      'keyless',
      `In batch ${batchId}, ${plural(count, 'row has', 'rows have')} no ${listOf(namesOf(this.rule.key))}${origin ? `, the first at ${originText(origin)}` : ''}. ` +
        'A row without a key is no duplicate, so all such rows are kept.',
    );
  }

  private take(row: number, slot: Slot, pending: Map<Slot, number>, disorder: Disorder): void {
    const { store, rule } = this;
    const now = rule.byEventTime ? (this.times as Float64Array)[row] : monotonicTime(this.context.times);
    const stored = store.read(slot);
    const newest = stored?.float64() ?? now;
    const end = stored ? this.endOf(slot, newest) : NEVER;
    // A time too far ahead of the clock says nothing of when its row happened.
    const maxEventTime = rule.within < NEVER ? (rule.maxEventTime ?? NEVER) : NEVER;
    const startedInFuture = end - rule.within > maxEventTime;
    const isDuplicate =
      stored !== undefined && (rule.untilRemoved === true || (now < end && (now > maxEventTime || !startedInFuture)));
    const leavesPeriod =
      stored !== undefined && now > maxEventTime && !startedInFuture && end > this.context.times.clock;
    if (!isDuplicate) this.firsts[row] = 1;
    if (now < newest && rule.watchesOrder && newest <= maxEventTime) disorder.note(row);
    const isApart = leavesPeriod && !isDuplicate;
    if (isApart) this.emit(slot, row, false);
    else if (this.held) this.replace(row, slot, pending, stored !== undefined, isDuplicate);
    this.context.tracer?.compared(
      slot,
      this.input.originOf?.(row),
      isApart ? 'apart' : !isDuplicate ? 'first' : rule.hold === 'last' ? 'successor' : 'repeat',
    );
    if (isApart) return;
    if (!isDuplicate) this.begun?.set(slot, this.firstArrival + row);
    if (!isDuplicate || (now > newest && rule.watchesOrder)) this.writeMoment(slot, now);
    if (isDuplicate && (!rule.renew || leavesPeriod || now + rule.within <= end)) return;
    // A row that is held for ever must still be found by a drain.
    store.due.set(slot, this.held ? Math.min(now + rule.within, FOR_EVER) : now + rule.within);
  }

  /** A key from before the job had `within` gets its end now, counted from its stored moment. */
  private endOf(slot: Slot, moment: number): number {
    const { due } = this.store;
    if (due.get(slot) >= FOR_EVER && this.rule.within < NEVER) due.set(slot, moment + this.rule.within);
    return due.get(slot);
  }

  private writeMoment(slot: Slot, moment: number): void {
    const stored = this.held && this.store.read(slot);
    const heldRow = stored && heldRowOf(stored);
    this.writeRecord(slot, moment, heldRow, stored ? arrivalOf(stored) : -1);
  }

  private writeRecord(slot: Slot, moment: number, heldRow: AnyRow | undefined, arrival: number): void {
    const { store, record } = this;
    record.length = 0;
    record.float64(moment);
    writeValue(record, heldRow);
    if (heldRow) record.float64(arrival);
    store.write(slot, record);
  }

  /** Decides which row the key holds from here on, and emits the one that it lets go. */
  private replace(row: number, slot: Slot, pending: Map<Slot, number>, exists: boolean, isDuplicate: boolean): void {
    const { rule } = this;
    const stays = isDuplicate && rule.hold === 'first';
    if (exists && (!isDuplicate || rule.flagged)) this.emit(slot, stays ? row : pending.get(slot), isDuplicate);
    if (!stays) pending.set(slot, row);
  }

  private arrivalFor(slot: Slot, row: number): number {
    const known = this.begun ? this.begun.get(slot) : this.firstArrival + row;
    const stored = known === undefined && this.store.read(slot);
    return known ?? (stored && heldRowOf(stored) ? arrivalOf(stored) : this.firstArrival + row);
  }

  private hold(slot: Slot, row: number): void {
    const { store } = this;
    const arrival = this.arrivalFor(slot, row);
    const moment = (store.read(slot) as ByteReader).float64();
    this.writeRecord(slot, moment, this.held?.rowAt(row), arrival);
    store.holds.set(slot, this.times?.[row] ?? NEVER);
  }

  /** Without the `index` of a row of the input, it is the row in the key's record. */
  private emit(slot: Slot, index: number | undefined, isDuplicate: boolean): void {
    const { flagged } = this.rule;
    const { tracer } = this.context;
    if (!this.held) return;
    const stored = this.store.read(slot) as ByteReader;
    const row = index === undefined ? heldRowOf(stored) : this.held.rowAt(index);
    this.arrivals.push(index === undefined ? arrivalOf(stored) : this.arrivalFor(slot, index));
    if (tracer) this.origins.push(index === undefined ? tracer.keptRowOf(slot) : this.input.originOf?.(index));
    this.held.out.addStored(flagged ? { ...row, [flagged[flagged.length - 1].name]: isDuplicate } : (row ?? {}));
  }
}
