// The reader state of the sources that decode their input, as offset log entries and commits store it.
// The names and the order of the members are part of the stored format (docs/stored-format.md).

import type { Json } from '../../base/json.js';
import type { DstState } from '../../formats/values/repeated-hour.js';

export type ReaderState = {
  /** What schema inference has found so far. */
  readonly learnt?: Json;
  /** Where each key stands in the hour that repeats when daylight saving time ends. */
  readonly passages?: DstState;
  /** For a batch of files from the sort buffer. Its rows are those that `after` covers and `before` does not. */
  readonly sort?: SortStep;
  /** The Delta tables among the files. */
  readonly tables?: readonly TableCursor[];
};

/** How far a Delta table has been read. Its files' splits name it by its `number`. */
export type TableCursor = {
  readonly number: number;
  readonly id: string;
  readonly path: string;
  /** The first version that is not wholly read. */
  readonly version: number;
  /** Whether the query starts from that version, and so reads all its live files. */
  readonly isSnapshot?: true;
};

/** `last` is the key of the batch's last row. */
export type SortStep = { readonly before: SortProgress; readonly after: SortProgress; readonly last?: SortKey };

/** Which rows of a sorted backlog have been emitted. */
export type SortProgress = {
  /** The number of segments so far. */
  readonly opened: number;
  /**
   * Each cut covers the rows up to its `key`, in the segments numbered below its `opened`. There are several cuts only
   * if a later segment has rows before an earlier cut.
   */
  readonly cuts: readonly (readonly [opened: number, key: SortKey])[];
};

/** The order of a backlog: by event time, and then by a row's sequence number in the source. */
export type SortKey = readonly [time: number, sequence: number];
