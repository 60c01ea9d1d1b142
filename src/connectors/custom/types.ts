/** An object, JSON text or its bytes. */
export type Item = object | string | Uint8Array;
type Items = AsyncIterable<Item> | Iterable<Item>;

export interface OpenSource<Offset> {
  /** The offset that is about `maxRows` items past `from`, as plain JSON. Undefined if nothing is new. */
  latest(from: Offset | undefined, maxRows: number): Offset | undefined | null | Promise<Offset | undefined | null>;
  /** The items after `from`, up to `to`. The same offsets must give the same items. */
  read(from: Offset | undefined, to: Offset): Items | Promise<Items>;
  /** Nothing up to this offset will be read again. It may be called twice with one offset. */
  committed?(offset: Offset): unknown;
  close?(): unknown;
}

export interface OpenSink<Row> {
  /** An error with `fatal: true` stops the query, and one with `refused: true` rejects the rows. Others are retried. */
  write(rows: Row[], batchId: number): unknown;
  close?(): unknown;
}
