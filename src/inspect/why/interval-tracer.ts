import { createHash } from 'node:crypto';
import { NEVER } from '../../base/time.js';
import { type RowOrigin, validInAll } from '../../columns/batch.js';
import type { IntervalTracer, JoinRows, Slot, TracedIntervals } from '../../contracts/operator.js';
import { timeText } from '../state-text.js';
import { describeCells, JoinTracer } from './join-tracer.js';
import type { JoinPart } from './traces.js';
import type { Verdict } from './verdicts.js';

const MAX_PLAIN_CELLS = 64;
const EXPIRED: Verdict = ['unmatched', 'as no row of the other side was joined with it in time'];

/** A row that the join has stored. */
interface StoredRow {
  readonly origin: RowOrigin | undefined;
  /** The last time at which it can match. */
  readonly deadline: number;
  /** Set only for a traced row. */
  readonly waiting: Verdict | undefined;
  /** Whether it has been emitted alone, which happens only once. */
  isSpent: boolean;
}

/** Follows `join`. Rows that are alike in all that is stored match the same rows, so it does not matter which is which. */
export class IntervalJoinTracer extends JoinTracer implements IntervalTracer {
  private readonly stored = new Map<string, StoredRow[]>();
  /** They count as stored from the next batch on. */
  private readonly arrivals: [identity: string, row: StoredRow][] = [];
  private batch!: TracedIntervals;
  private validKeys: Uint8Array | undefined;
  private rows!: JoinRows;
  private key = '';
  /** Which row each of `rows` is, as far as that has been asked. */
  private readonly known = new Map<number, StoredRow | undefined>();
  private readonly taken = new Map<string, number>();

  begin(batch: TracedIntervals): this {
    this.batch = batch;
    this.validKeys = validInAll(batch.input, this.keyColumns);
    return this;
  }

  loaded(slot: Slot, rows: JoinRows): void {
    const { traces } = this.context;
    const { input, reach, limit } = this.batch;
    this.rows = rows;
    this.key = this.keyOf(slot);
    this.known.clear();
    this.taken.clear();
    for (let row = 0; row < rows.count; row++) {
      if (rows.inputRows[row] < 0) continue;
      const origin = input.originOf?.(rows.inputRows[row]);
      const deadline = Math.min(Number.MAX_VALUE, rows.times[row] + reach[rows.sideOf(row)]);
      const hasNullKey = this.validKeys?.[rows.inputRows[row]] === 0;
      const waiting = traces.get(origin) && waitingUntil(limit === -NEVER ? NEVER : deadline, hasNullKey);
      const arrival = { origin, deadline, waiting, isSpent: false };
      this.known.set(row, arrival);
      if (this.hasRoomFor(slot, origin, this.stored.size + this.arrivals.length))
        this.arrivals.push([this.identityOf(row), arrival]);
    }
  }

  paired(left: number, right: number): void {
    this.origins.push(this.context.traces.join(this.partOf(left), this.partOf(right)));
  }

  emittedAlone(row: number, partner: number | undefined): void {
    const other = partner === undefined ? undefined : this.partOf(partner);
    this.origins.push(this.context.traces.join(this.partOf(row), other));
    const emitted = this.known.get(row);
    if (emitted) emitted.isSpent = true;
  }

  protected endBatch(): void {
    const { stored } = this;
    const { traces } = this.context;
    for (const [identity, row] of this.arrivals.splice(0))
      stored.get(identity)?.push(row) ?? stored.set(identity, [row]);
    const live: StoredRow[] = [];
    for (const [identity, rows] of stored) {
      const isExpired = rows[0].deadline < this.batch.limit;
      for (const row of rows) {
        if (isExpired) traces.setVerdict(traces.get(row.origin), EXPIRED);
        else if (row.waiting) live.push(row);
      }
      if (isExpired || rows.every(({ isSpent }) => isSpent)) stored.delete(identity);
    }
    // These come last, since a row that is on both sides waits as long as either does.
    for (const { origin, waiting } of live) traces.setVerdict(traces.get(origin), waiting as Verdict);
  }

  private partOf(row: number): JoinPart {
    const { rows, known, taken } = this;
    if (!known.has(row)) {
      const identity = this.identityOf(row);
      const alike = this.stored.get(identity) ?? [];
      let index = taken.get(identity) ?? 0;
      while (alike[index]?.isSpent) index++;
      taken.set(identity, index + 1);
      known.set(row, alike[index]);
    }
    const stored = known.get(row);
    const columns = this.batch.stored[rows.sideOf(row) === 0 ? 'left' : 'right'];
    return { origin: stored?.origin, describe: () => describeCells(rows.cellsOf(row), columns, !stored) };
  }

  private identityOf(row: number): string {
    const { data, at, end } = this.rows.cellsOf(row);
    const cells =
      end - at > MAX_PLAIN_CELLS
        ? createHash('sha256').update(data.subarray(at, end)).digest('base64')
        : data.toString('latin1', at, end);
    return [this.rows.sideOf(row), this.rows.times[row], this.key + cells].join(' ');
  }
}

/** A row with a null key gets here only on an outer side, where it waits like any other. */
function waitingUntil(deadline: number, hasNullKey: boolean): Verdict {
  const until = deadline < Number.MAX_VALUE ? `the watermark passes ${timeText(deadline)}` : 'the input is drained';
  return ['held', `${hasNullKey ? 'with a null key' : 'for a match'} until ${until}`];
}
