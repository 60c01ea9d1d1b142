import type { ColumnBatch, RowOrigin } from '../columns/batch.js';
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

/** A whole batch may be rejected, so a row's texts are made only when read. It is valid only during its batch. */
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

/** Gives a function that rejects a row of `rows`. `explain` later turns its cause into the reason. */
export function rowRejecter<Cause>(
  kind: RejectKind,
  rows: ColumnBatch,
  context: OperatorContext,
  explain: Rejection<Cause>['explain'] = String,
): (row: number, cause: Cause) => void {
  const rejection: Rejection<Cause> = { kind, rows, explain };
  return (row, cause) => context.reject(new RejectedRow(rejection, row, cause));
}
