import type { Json } from '../base/json.js';
import type { ColumnBatch } from '../columns/batch.js';
import type { Epoch, Reject, Warn } from './context.js';
import type { Disk } from './storage.js';

export interface SinkContext {
  readonly queryId: string;
  /** This sink's receipt in the last commit. Undefined if that commit does not know the sink. */
  readonly receipt: Json | undefined;
  /** Whether the checkpoint has commits. */
  readonly resumed: boolean;
  /** The checkpoint's folder, for messages. */
  readonly checkpoint: string;
  readonly disk: Disk;
  readonly warn: Warn;
}

export interface SinkWriter<Content = ColumnBatch> {
  /** Durable and invisible once resolved. The receipt alone must let another process publish. */
  stage(epoch: Epoch, content: Content): Promise<Json>;
  /** Idempotent. */
  publish(receipt: Json): Promise<void>;
}

export interface SinkOf<Content> {
  /** Names the sink's receipt in a commit. */
  readonly type: string;
  readonly folder?: string;
  /** Finishes publishing the last commit, and discards all else that was staged. */
  open(context: SinkContext): Promise<SinkWriter<Content>>;
}

export type RejectSink = SinkOf<readonly Reject[]>;

/** Where rows go. Opaque: bring your own through `foreachBatch`. */
export interface Sink<Row = unknown> {
  readonly kind: 'sink';
  /** For the compiler alone: absent at run time. */
  readonly phantom?: (row: Row) => void;
  /** @internal */
  readonly target: SinkOf<ColumnBatch>;
}
