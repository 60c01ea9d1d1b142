import type { Json } from '../base/json.js';
import type { ColumnBatch, Field } from '../columns/batch.js';
import type { Environment, Epoch, QueryContext, Reject, StorageContext } from './context.js';

/** A sink's own files in the checkpoint, for output that has no hidden place where it is going. */
export interface CheckpointSpool {
  /** Checksummed, and durable once resolved. Returns the file's name. Empty blocks are left out. `part` tells a batch's files apart. */
  write(epoch: Epoch, blocks: Iterable<Uint8Array>, part?: number): Promise<string>;
  read(name: string): AsyncIterable<Buffer>;
  /** Without those of a batch that another owner may yet commit. */
  list(): Promise<string[]>;
  remove(name: string): Promise<void>;
  /** Removes a file so that no power cut brings it back, for a sink to which its absence means published. */
  removeDurably(name: string): Promise<void>;
  /** The file's place, for messages. */
  locate(name: string): string;
}

export interface SinkContext
  extends QueryContext,
    Omit<StorageContext, keyof QueryContext>,
    Pick<Environment, 'compaction'> {
  /** Tells the sink from the query's others, in every run. */
  readonly name: string;
  readonly spool: CheckpointSpool;
  readonly rejectedFolder: string | undefined;
  /** This sink's receipt in the last commit. Undefined if that commit does not know the sink. */
  readonly receipt: Json | undefined;
  readonly nextBatchId: number;
  /** Whether that batch was begun, and so may have staged something. */
  readonly interrupted: boolean;
  /** The checkpoint's folder, for messages. */
  readonly checkpoint: string;
  /** Whether no lock keeps other owners of the checkpoint out. */
  readonly isShared: boolean;
  /** Fails if another owner has taken over. For what would disturb that owner, or could not be taken back. */
  confirm(): Promise<void>;
}

/** How far a query has got, behind its last operator. */
export interface WatermarkStatus {
  readonly watermark: number;
  /** As in `Epoch`. */
  readonly clock: number;
  /** Whether the source gave rows for this batch. */
  readonly hadRows: boolean;
  /** The `offset` of the source's reader. */
  readonly offset: number | undefined;
}

export interface WatermarkWriter {
  /** Called before each `stage`. */
  write(status: WatermarkStatus): void;
  /** Whether the sink has something to tell, so that a batch should run even without input. */
  isDue(status: WatermarkStatus): boolean;
}

export interface SinkWriter<Content = ColumnBatch> {
  /** Durable and invisible once resolved. The receipt alone must let another process publish. It may `reject` rows that it cannot write. */
  stage(epoch: Epoch, content: Content, reject: (row: Reject) => void): Promise<Json>;
  /** Idempotent. */
  publish(receipt: Json): Promise<void>;
  /** While it keeps committed rows back: the time at which they are to be flushed. */
  readonly dueAt?: number;
  /** Stages the rows that it has kept back. */
  flush?(epoch: Epoch): Promise<Json>;
  /** Removes what other attempts have staged for the batches up to this one, which are all published. */
  sweep?(batchId: number): Promise<void>;
  /** For a sink that passes the watermark on, as the shuffle does. */
  readonly watermarks?: WatermarkWriter;
  close?(): Promise<void>;
}

export interface SinkOf<Content> {
  /** Names the sink's receipt in a commit. */
  readonly type: string;
  readonly folder?: string;
  /** Whether it stages in the checkpoint, and so cannot do without one. */
  readonly needsCheckpoint?: boolean;
  /** Whether it hands rows on before their commit, so that a rerun has to bring the same. */
  readonly deliversEarly?: boolean;
  /** Refuses rows of these columns, before any batch is planned. */
  check?(fields: readonly Field[]): void;
  /** Whether a receipt is known to be its own, and not that of another sink of its type. */
  wrote?(receipt: Json, disk: Environment['disk']): Promise<boolean> | boolean;
  /** Discards what the last commit does not name, or leaves that to `sweep`. The engine then publishes that commit again. */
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

/** A sink that takes only rows with these columns. */
export type SinkFor<Name extends string> = Sink<
  [Name] extends [never] ? unknown : string extends Name ? unknown : Record<Name, unknown>
>;
