import type { ByteReader } from '../../base/bytes.js';
import type { ColumnBatch, RowOrigin } from '../../columns/batch.js';
import type { Layout, Slot, StateStore, StoredField, Times } from '../../contracts/operator.js';
import { describeRow } from '../../operators/joins/row-codec.js';
import { keyBytesOf } from '../join-state.js';
import type { KeyMatcher } from '../key-filter.js';
import { rowText } from '../state-text.js';
import type { Traces } from './traces.js';
import type { Verdict } from './verdicts.js';

export const NULL_KEY: Verdict = ['unmatched', 'as its key is null'];

export interface JoinTraceContext {
  readonly traces: Traces;
  readonly store: StateStore;
  readonly isWanted: KeyMatcher | undefined;
}

/** What the tracers of both kinds of join share. One follows its operator through all batches. */
export abstract class JoinTracer {
  /** The origins of this batch's output. */
  protected origins: RowOrigin[] = [];
  protected readonly keyColumns: readonly string[];

  constructor(
    protected readonly context: JoinTraceContext,
    private readonly layout: Layout,
  ) {
    this.keyColumns = layout.key.map(({ name }) => name);
  }

  /** Ends a batch, and gives its output the origins of joined rows. */
  finish(output: ColumnBatch, times: Times): ColumnBatch {
    const { origins } = this;
    this.origins = [];
    this.endBatch(times);
    return { ...output, originOf: (row) => origins[row] };
  }

  protected abstract endBatch(times: Times): void;

  protected keyOf(slot: Slot): string {
    return keyBytesOf(this.layout, this.context.store, slot);
  }

  /** A job with several stateful steps is run with all its keys, and the heap may have no room for the rows of each. */
  protected hasRoomFor(slot: Slot, origin: RowOrigin | undefined, remembered: number): boolean {
    const { traces, store, isWanted } = this.context;
    if (remembered < traces.capacity || traces.get(origin)) return true;
    const { data, at, end } = store.key(slot);
    return remembered < 2 * traces.capacity && (isWanted?.(data, at, end) ?? false);
  }
}

/** Names a row whose place is not known. It `isEarlier` if it was stored before the batches that were read. */
export function describeCells(cells: ByteReader, columns: readonly StoredField[], isEarlier: boolean): string {
  const article = isEarlier ? 'an earlier' : 'a';
  return `${article} row${columns.length > 0 ? ` ${rowText(describeRow(cells, columns), columns)}` : ''}`;
}
