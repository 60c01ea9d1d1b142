import { setImmediate as nextTurn } from 'node:timers/promises';
import { Interrupted } from '../../base/errors.js';
import { type Json, sameJson } from '../../base/json.js';
import { emptyBatch } from '../../columns/batch.js';
import type { PollMode, Positions, SourceOffsets, SourceReader } from '../../contracts/source.js';
import { ITEM_LINES } from '../reading/items.js';
import { type LoggedBatch, type LoggedContext, LoggedInput } from '../reading/logged-input.js';
import type { ReaderState } from '../reading/reader-state.js';
import { ConnectorCalls, type ConnectorContext } from './calls.js';
import { type Cursor, cursorIn, Fetcher, type Page } from './fetcher.js';
import type { OpenSource } from './types.js';

/** The stored `to` of a range. `line` counts items. */
type RangeEnd = { readonly line: number; readonly cursor: Cursor };

const SPLIT = 'cursor';
const START: Cursor = { items: 0 };
// Small pages are gathered for this long, so that a backlog does not take a commit and a file for each.
const GATHER_MILLIS = 1000;
// A cursor that moves without items is worth a commit this often. More would keep an idle query from passing time.
const EMPTY_BATCH_MILLIS = 60_000;
// A call that is quick may still end after a stop, as `committed` has to for the last batch.
const GRACE_MILLIS = 500;
const MANY_EMPTY_RANGES = 100;

/**
 * Reads a user's source. Its items are logged with their batch, so a rerun and `millrace why` never call the source,
 * and work after it has deleted what was committed.
 */
export class CustomReader extends LoggedInput implements SourceReader<Json, ReaderState> {
  finished = false;
  private fetcher: Fetcher | undefined;
  private mode: PollMode = 'now';
  /** The pages that the batcher is working on. */
  private pages: Page[] = [];
  private isCaughtUp = true;
  private largestPage = 0;
  private emptyRanges = 0;
  /** The cursor of the last batch that `next` gave. */
  private given: Cursor = START;
  private lastEmptyAt = Number.NEGATIVE_INFINITY;
  /** The newest committed offset, and the newest that the source was told of. */
  private readonly offsets: { committed?: Json; told?: Json } = {};

  static async open(
    name: string,
    open: (context: ConnectorContext) => OpenSource<unknown> | Promise<OpenSource<unknown>>,
    context: LoggedContext,
  ): Promise<CustomReader> {
    const calls = new ConnectorCalls('source', name, context, GRACE_MILLIS);
    if (context.onlyReplays) return new CustomReader(name, undefined, calls, context);
    const source = await calls.call('open', () => open(calls.given));
    calls.checkMethods(source, ['latest', 'read']);
    return new CustomReader(name, source, calls, context);
  }

  private constructor(
    name: string,
    private readonly source: OpenSource<unknown> | undefined,
    private readonly calls: ConnectorCalls,
    context: LoggedContext,
  ) {
    super(name, context);
    // The last run may have ended before it told the source.
    this.committed(context.positions);
  }

  async poll(mode: PollMode): Promise<void> {
    // An unfinished batch has run by now, so the positions are current.
    if (!this.fetcher) this.given = (this.context.positions.get(SPLIT) as Cursor | undefined) ?? START;
    this.fetcher ??= new Fetcher(this.source as OpenSource<unknown>, this.calls, this.given);
    this.mode = mode;
    this.isCaughtUp = this.finished;
    this.largestPage = 0;
  }

  override async next(): Promise<LoggedBatch | undefined> {
    const fetcher = this.fetcher as Fetcher;
    try {
      await this.tellCommitted();
      for (;;) {
        const batch = await super.next();
        if (batch) return this.endAt(batch, this.cursorAfter((batch.ranges[0].to as RangeEnd).line));
        if (this.isCaughtUp || this.context.stopping.aborted) break;
        await this.gather(fetcher);
      }
    } catch (error) {
      if (error instanceof Interrupted) return undefined;
      throw error;
    }
    if (this.isEmptyBatchDue(fetcher.cursor)) return this.endAt(this.noItems(), fetcher.cursor);
    this.finished ||= this.mode === 'final' && !this.context.stopping.aborted;
    return undefined;
  }

  override async replay(offsets: SourceOffsets<Json, ReaderState>): Promise<LoggedBatch> {
    const batch = offsets.input ? await super.replay(offsets) : this.noItems();
    return withCursor(batch, (offsets.ranges[0].to as RangeEnd).cursor);
  }

  committed(moved: Positions): void {
    this.offsets.committed = (moved.get(SPLIT) as Cursor | undefined)?.offset ?? this.offsets.committed;
  }

  override async close(): Promise<void> {
    const { source, calls, fetcher } = this;
    // The next run tells the source again, so a failure here loses nothing.
    if (fetcher) await this.tellCommitted().catch(() => undefined);
    // An unfinished read may need the source's connection to clean up.
    await calls.close(() => Promise.resolve(fetcher?.close()).finally(() => source?.close?.()));
    await super.close();
  }

  /** Fetches about one batch of pages, and starts the batcher on them. */
  private async gather(fetcher: Fetcher): Promise<void> {
    const { batcher, context } = this;
    const { batchRows, limits } = batcher;
    const deadline = context.scheduler.now() + GATHER_MILLIS;
    const pages: Page[] = [];
    let [items, bytes] = [0, 0];
    do {
      // Calls that never wait would keep signals, timers and the other sources from running.
      await nextTurn();
      if (context.stopping.aborted) break;
      const wanted = batchRows - items;
      const page = await fetcher.next(wanted, batchRows);
      const count = page ? page.end.items - page.start.items : 0;
      this.isCaughtUp = !page || (this.mode === 'now' && this.looksLast(page, count, wanted));
      if (page) pages.push(page);
      this.countEmptyRanges(!this.isCaughtUp && count === 0);
      items += count;
      bytes += page?.lines.length ?? 0;
    } while (!this.isCaughtUp && items < batchRows && bytes < limits.inputBytes && context.scheduler.now() < deadline);
    this.pages = pages;
    const chunks = pages.flatMap(({ lines, start }) =>
      lines.length > 0 ? this.chunkOfBytes(lines, { dialect: ITEM_LINES, line: start.items }) : [],
    );
    batcher.start(chunks.values());
  }

  /** They may be a hole in the offsets, with items behind it, so the run cannot end on them. */
  private countEmptyRanges(isEmpty: boolean): void {
    this.emptyRanges = isEmpty ? this.emptyRanges + 1 : 0;
    if (this.emptyRanges !== MANY_EMPTY_RANGES) return;
    this.calls.given.warn(
      `latest has given ${MANY_EMPTY_RANGES} new offsets in a row with no items. The run ends only once it gives undefined, so a clock or a token that always changes has to stop somewhere.`,
    );
  }

  /** A busy source always has something new. Once its pages are short, the rest waits for the next trigger. */
  private looksLast({ end }: Page, count: number, wanted: number): boolean {
    this.largestPage = Math.max(this.largestPage, count);
    return !end.partial && count < wanted && 2 * count <= this.largestPage;
  }

  /** Pages without items at that place count as read. */
  private cursorAfter(items: number): Cursor {
    const page = this.pages.findLast(({ start, end }) => start.items < items || end.items === items) as Page;
    return cursorIn(page, items - page.start.items);
  }

  private endAt(batch: LoggedBatch, cursor: Cursor): LoggedBatch {
    this.given = cursor;
    // A poll that declares the input finished has to see its own end.
    const isLast = this.isCaughtUp && this.mode !== 'final' && batch.isLast !== false;
    return { ...withCursor(batch, cursor), isLast };
  }

  private isEmptyBatchDue(cursor: Cursor): boolean {
    const now = this.context.scheduler.now();
    if (cursor.items !== this.given.items || sameJson(cursor, this.given)) return false;
    if (this.mode === 'now' && now - this.lastEmptyAt < EMPTY_BATCH_MILLIS) return false;
    this.lastEmptyAt = now;
    return true;
  }

  private noItems(): LoggedBatch {
    const { readerState } = this.batcher;
    const rows = emptyBatch(this.resolvedSchema?.fields ?? []);
    return { rows, rejects: [], readerState, ranges: [{ split: SPLIT, from: null, to: null }], moved: new Map() };
  }

  private async tellCommitted(): Promise<void> {
    const { source, offsets } = this;
    const { committed } = offsets;
    if (!source?.committed || sameJson(committed, offsets.told)) return;
    await this.calls.call('committed', () => source.committed?.(structuredClone(committed)));
    offsets.told = committed;
  }
}

function withCursor(batch: LoggedBatch, cursor: Cursor): LoggedBatch {
  const to: RangeEnd = { line: cursor.items, cursor };
  return { ...batch, ranges: [{ ...batch.ranges[0], to }], moved: new Map([[SPLIT, cursor]]) };
}
