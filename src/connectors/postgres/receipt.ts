// Receipts are stored in commits, so the names of their members are fixed.

import type { Wire } from './wire.js';

export type StagedColumn = {
  readonly name: string;
  /** The column's declared type when the rows were staged. */
  readonly type: string;
  readonly wire: Wire;
};

/** A batch that had rows for the table. */
export type StagedBatch = {
  readonly batch: number;
  /** The last batch before it that had any. */
  readonly previous?: number;
  /** The spool file, whose blocks hold tuples of binary COPY. */
  readonly file: string;
  readonly columns: readonly StagedColumn[];
  /** Empty for appends. */
  readonly key: readonly string[];
  /** If present, each tuple ends in a boolean of this name, which is true for a delete. */
  readonly deleteWhen?: string;
};

export type PostgresReceipt = {
  /** `host:port/database`. */
  readonly server: string;
  readonly schema: string;
  readonly table: string;
  /** The newest batch that had rows. Later receipts repeat it, so that a start knows what the table must have. */
  readonly last?: StagedBatch;
};
