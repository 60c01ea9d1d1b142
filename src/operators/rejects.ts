import { isoText } from '../base/time.js';
import { type ColumnBatch, type RowOrigin, timesOf } from '../columns/batch.js';
import type { Reject, RejectKind } from '../contracts/context.js';
import type { OperatorContext } from '../contracts/operator.js';
import { jsonLine } from '../formats/json/write.js';

/** What the rows that one operator rejects in one batch have in common. */
interface Rejection<Cause> {
  readonly kind: RejectKind;
  readonly rows: ColumnBatch;
  readonly explain: (cause: Cause, row: number) => string;
  lineOf?: (row: number) => string;
}

/** A whole batch may be rejected, so a row's texts are made only as they are written. It is valid as long as its batch. */
class RejectedRow<Cause> implements Reject {
  constructor(
    private readonly rejection: Rejection<Cause>,
    private readonly row: number,
    private readonly cause: Cause,
  ) {}

  get kind(): RejectKind {
    return this.rejection.kind;
  }

  get reason(): string {
    return this.kind === 'late' ? `late: ${this.bareReason}` : this.bareReason;
  }

  get bareReason(): string {
    return this.rejection.explain(this.cause, this.row);
  }

  get origin(): RowOrigin | undefined {
    return this.rejection.rows.originOf?.(this.row);
  }

  get values(): string {
    this.rejection.lineOf ??= jsonLine(this.rejection.rows);
    return this.rejection.lineOf(this.row);
  }
}

type Rejecter<Cause> = (row: number, cause: Cause) => void;

/** Sets rows of `rows` aside, each with its reason. */
export function rowRejecter(kind: RejectKind, rows: ColumnBatch, context: OperatorContext): Rejecter<string> {
  const rejection: Rejection<string> = { kind, rows, explain: (reason) => reason };
  return (row, reason) => context.reject(new RejectedRow(rejection, row, reason));
}

/** Sets rows aside as late, each with the time that `leader` had reached. */
export function lateRejecter(
  rows: ColumnBatch,
  time: string | undefined,
  leader: 'the watermark' | 'its key',
  context: OperatorContext,
): Rejecter<number> {
  const times = timesOf(rows, time) as Float64Array;
  const limits = new Map<number, string>();
  const explain = (reached: number, row: number): string => {
    if (!limits.has(reached)) limits.set(reached, `${leader} had reached ${isoText(reached)}`);
    return `its time is ${isoText(times[row])}, and ${limits.get(reached)}`;
  };
  const rejection: Rejection<number> = { kind: 'late', rows, explain };
  return (row, reached) => context.reject(new RejectedRow(rejection, row, reached));
}
