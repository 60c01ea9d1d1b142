import { type ByteReader, ByteWriter, countByte } from '../../base/bytes.js';
import { listOf, plural } from '../../base/text.js';
import { monotonicTime, NEVER } from '../../base/time.js';
import {
  type ColumnBatch,
  dataFields,
  type Field,
  NO_BYTES,
  namesOf,
  originText,
  type RowOrigin,
  timesOf,
} from '../../columns/batch.js';
import { readValue, UNDEFINED, writeValue } from '../../columns/plain-data.js';
import { flaggedRows, takeRows } from '../../columns/reshape.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { Cells, OperatorContext, Slot, StateStore } from '../../contracts/operator.js';
import { respellColumns } from '../../formats/values/respelling.js';
import { OutOfOrderRows } from '../late-rows.js';
import { loadRows } from '../load-rows.js';
import { type DedupMetadata, updateMetadata } from '../metadata.js';
import { ExactWriter, exactReader, heldFields } from '../stored-rows.js';
import { flagFilledRows } from './nulls.js';
import { withArrivalColumn } from './source-order.js';

/** The due time of a held row that only a drain releases. Infinity would take the key out of `store.due`. */
export const FOR_EVER = Number.MAX_VALUE;

/** The length of a record without a held row. */
const BARE_RECORD_BYTES = 9;

/**
 * How `deduplicate` and Spark's two operators recognise a duplicate, and what they do with one. A key's first row
 * starts a period of length `within`, and the key is due when that ends.
 */
export interface DedupRule {
  /** Empty if the key is the whole row. */
  readonly key: readonly Field[];
  readonly time: string | undefined;
  /** Whether periods are measured in event time, and not by the batch's clock. */
  readonly byEventTime: boolean;
  readonly within: number;
  /** Whether a key drops duplicates until it is removed, as in Spark, and not only until it is due. */
  readonly untilRemoved?: boolean;
  /** Whether a row whose key columns are all null has no key, and so is no duplicate. */
  readonly keepsKeyless?: boolean;
  readonly renew?: boolean;
  /** Which row of a period is held, and emitted when the period ends. */
  readonly hold?: 'first' | 'last';
  /** The output's fields, where duplicates are kept and flagged in the last column. */
  readonly flagged?: readonly Field[];
  /** Whether to warn of rows that are behind their key's newest. */
  readonly watchesOrder?: boolean;
  /** A row after this time is from a bad clock. It neither restarts nor renews a running period. */
  readonly maxEventTime?: number;
}

function keyColumns(store: StateStore<DedupMetadata>, key: readonly Field[], fields: readonly Field[]): string[] {
  if (key.length > 0) return namesOf(key);
  const dense = namesOf(dataFields(fields).filter(({ sparse }) => !sparse));
  return [...new Set([...(store.operatorMetadata?.columns ?? []), ...dense])];
}

/** A record holds the key's newest time, its held row or undefined, and then a held row's arrival number. */
export function heldRowOf(record: ByteReader): AnyRow | undefined {
  record.skip(8);
  return readValue(record) as AnyRow | undefined;
}

/** Reads on after `heldRowOf`. A row that was stored without a number came before all that have one. */
function arrivalOf(record: ByteReader): number {
  return record.at < record.end ? record.float64() : -1;
}

/** Removes the duplicates of one batch. Rows are processed in the order of the input. */
export class DedupKernel {
  private readonly store: StateStore<DedupMetadata>;
  private readonly times: Float64Array | undefined;
  private readonly record = new ByteWriter();
  /** 1 for each row that is no duplicate. */
  private readonly firsts: Uint8Array;
  private readonly held: { readonly rowAt: (row: number) => AnyRow; readonly out: ExactWriter } | undefined;
  /** The origins of the emitted held rows. Only a tracer knows them, since a record does not store them. */
  private readonly origins: (RowOrigin | undefined)[] = [];
  /** The arrival numbers of the emitted held rows. The operator numbers all its input rows in turn. */
  private readonly arrivals: number[] = [];
  /** The arrival number of the input's first row. */
  private readonly firstArrival: number;
  /** A row without a time takes the arrival number of its period's first row, since periods end in that order. */
  private readonly periodArrivals: Map<Slot, number> | undefined;

  constructor(
    private readonly input: ColumnBatch,
    private readonly rule: DedupRule,
    private readonly context: OperatorContext<DedupMetadata>,
  ) {
    this.store = context.store;
    this.times = timesOf(input, rule.time);
    this.firstArrival = this.store.operatorMetadata?.arrived ?? 0;
    this.periodArrivals = rule.hold && !this.times && !rule.renew ? new Map() : undefined;
    this.firsts = context.allocate(NO_BYTES.data, input.length).fill(0);
    this.held = rule.hold && { rowAt: exactReader(input), out: new ExactWriter(rule.flagged ?? input.fields) };
  }

  async processRows(): Promise<void> {
    const { input, store, rule } = this;
    const columns = keyColumns(store, rule.key, input.fields);
    const held = store.size > 0 ? store.operatorMetadata?.held : undefined;
    const arrived = this.firstArrival + input.length;
    if (rule.hold) updateMetadata(store, { held: heldFields(held, input.fields), arrived });
    if (rule.key.length === 0) updateMetadata(store, { columns });
    const slots = await loadRows(respellColumns(input), columns, this.context, { mayGrow: rule.key.length === 0 });
    const outOfOrder = new OutOfOrderRows();
    // A held row is written once, however often the batch replaces it.
    const pending = new Map<Slot, number>();
    const hasKey = rule.keepsKeyless ? flagFilledRows(input, namesOf(rule.key)) : undefined;
    const cells = this.held || hasKey || this.context.tracer ? undefined : store.cells(BARE_RECORD_BYTES);
    for (let row = 0; row < input.length; row++) {
      if (cells) row = this.startPeriods(cells, slots, row);
      if (row === input.length) break;
      if (hasKey === undefined || hasKey[row] === 1) this.processRow(row, slots[row], pending, outOfOrder);
      else this.keepKeyless(row, slots[row]);
    }
    for (const [slot, row] of pending) this.hold(slot, row);
    outOfOrder.report(input, this.context);
    if (hasKey) this.warnOfKeyless(hasKey);
  }

  /** Removes the keys that are due by `time`, and emits their held rows. */
  async release(time: number, inclusive: boolean): Promise<void> {
    const { store } = this;
    if (!this.held) return store.expire(time, inclusive);
    for (const slot of await store.loadDue(time, inclusive)) {
      this.emit(slot, undefined, false);
      store.remove(slot);
    }
  }

  /** If rows are held, the output has an arrival column. */
  finish(): ColumnBatch {
    const { input, rule, firsts, origins } = this;
    const { allocate } = this.context;
    if (this.held)
      return withArrivalColumn(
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

  /** Does what `processRow` does for new keys that hold no row, in place. Returns the next row whose key is known. */
  private startPeriods(cells: Cells, slots: Uint32Array, from: number): number {
    const { view, width, lengths } = cells;
    const { firsts, store, rule } = this;
    const times = rule.byEventTime ? this.times : undefined;
    const clock = monotonicTime(this.context.times);
    let row = from;
    for (; row < slots.length && lengths[slots[row]] === 0; row++) {
      const slot = slots[row];
      const now = times === undefined ? clock : times[row];
      firsts[row] = 1;
      cells.resize(slot, BARE_RECORD_BYTES);
      cells.noteChange(slot);
      view.setFloat64(slot * width, now, true);
      view.setUint8(slot * width + 8, UNDEFINED);
      store.due.set(slot, now + rule.within);
    }
    return row;
  }

  private keepKeyless(row: number, slot: Slot): void {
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

  private processRow(row: number, slot: Slot, pending: Map<Slot, number>, outOfOrder: OutOfOrderRows): void {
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
    const isOutlier = stored !== undefined && now > maxEventTime && !startedInFuture && end > this.context.times.clock;
    if (!isDuplicate) this.firsts[row] = 1;
    if (now < newest && rule.watchesOrder && newest <= maxEventTime) outOfOrder.add(row);
    const isApart = isOutlier && !isDuplicate;
    if (isApart) this.emit(slot, row, false);
    else if (this.held) this.replaceHeld(row, slot, pending, stored !== undefined, isDuplicate);
    this.context.tracer?.compared(
      slot,
      this.input.originOf?.(row),
      isApart ? 'apart' : !isDuplicate ? 'first' : rule.hold === 'last' ? 'successor' : 'repeat',
    );
    if (isApart) return;
    if (!isDuplicate) this.periodArrivals?.set(slot, this.firstArrival + row);
    if (!isDuplicate || (now > newest && rule.watchesOrder)) this.writeTime(slot, now);
    if (isDuplicate && (!rule.renew || isOutlier || now + rule.within <= end)) return;
    store.due.set(slot, this.held ? Math.min(now + rule.within, FOR_EVER) : now + rule.within);
  }

  /** A key that was stored before the job had `within` gets its end now, counted from its stored time. */
  private endOf(slot: Slot, time: number): number {
    const { due } = this.store;
    if (due.get(slot) >= FOR_EVER && this.rule.within < NEVER) due.set(slot, time + this.rule.within);
    return due.get(slot);
  }

  private writeTime(slot: Slot, time: number): void {
    const stored = this.held && this.store.read(slot);
    const heldRow = stored && heldRowOf(stored);
    this.writeRecord(slot, time, heldRow, stored ? arrivalOf(stored) : -1);
  }

  private writeRecord(slot: Slot, time: number, heldRow: AnyRow | undefined, arrival: number): void {
    const { store, record } = this;
    record.length = 0;
    record.float64(time);
    writeValue(record, heldRow);
    if (heldRow) record.float64(arrival);
    store.write(slot, record);
  }

  /** Decides which row the key holds from now on, and emits the row that is no longer held. */
  private replaceHeld(
    row: number,
    slot: Slot,
    pending: Map<Slot, number>,
    exists: boolean,
    isDuplicate: boolean,
  ): void {
    const { rule } = this;
    const stays = isDuplicate && rule.hold === 'first';
    if (exists && (!isDuplicate || rule.flagged)) this.emit(slot, stays ? row : pending.get(slot), isDuplicate);
    if (!stays) pending.set(slot, row);
  }

  private arrivalFor(slot: Slot, row: number): number {
    const arrival = this.periodArrivals ? this.periodArrivals.get(slot) : this.firstArrival + row;
    const stored = arrival === undefined && this.store.read(slot);
    return arrival ?? (stored && heldRowOf(stored) ? arrivalOf(stored) : this.firstArrival + row);
  }

  private hold(slot: Slot, row: number): void {
    const { store } = this;
    const arrival = this.arrivalFor(slot, row);
    const time = (store.read(slot) as ByteReader).float64();
    this.writeRecord(slot, time, this.held?.rowAt(row), arrival);
    store.holds.set(slot, this.times?.[row] ?? NEVER);
  }

  /** Emits the input's row `index`, or without one the key's held row. */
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
