import { Readable } from 'node:stream';
import { isDeepStrictEqual } from 'node:util';
import { ByteWriter } from '../../base/bytes.js';
import type { Json } from '../../base/json.js';
import { describe, plural } from '../../base/text.js';
import { writeItem } from '../reading/items.js';
import { type ConnectorCalls, fatal } from './calls.js';
import type { Item, OpenSource } from './types.js';

/** A source's stored position. All up to `offset` has been read, and with `partial` the first items of the next range. */
export type Cursor = {
  /** The number of items before it, since the checkpoint's start. */
  readonly items: number;
  readonly offset?: Json;
  readonly partial?: { readonly to: Json; readonly items: number };
};

/** Consecutive items of one range, as lines of JSON. `start` has the range as its `partial`. */
export interface Page {
  readonly start: Required<Pick<Cursor, 'partial'>> & Cursor;
  readonly end: Cursor;
  readonly lines: Uint8Array;
}

/** A range that is being read. `ahead` is an item that did not fit the previous page. */
interface Reading {
  readonly items: AsyncIterator<Item>;
  ahead?: IteratorResult<Item>;
}

const MAX_PAGE_BYTES = 2 ** 24;

/** The cursor after the first `count` items of a page. */
export function cursorIn({ start, end }: Page, count: number): Cursor {
  if (start.items + count >= end.items) return end;
  return { ...start, items: start.items + count, partial: { ...start.partial, items: start.partial.items + count } };
}

function isPlain(value: unknown): boolean {
  if (typeof value === 'number') return Number.isFinite(value);
  if (typeof value !== 'object' || value === null) return !['bigint', 'function', 'symbol'].includes(typeof value);
  return Array.isArray(value) || [Object.prototype, null].includes(Object.getPrototypeOf(value));
}

/** An offset that JSON changed, such as a Date, would send the next run to another place than this one. */
function toOffset(value: unknown): Json | undefined {
  if (value === undefined || value === null) return undefined;
  // These mean "nothing" to their author. As the next `from` they would read the source from its start again.
  if (value === false || value === '')
    throw fatal(`it gave ${describe(value)}, which is no offset. Give undefined if nothing is new`);
  const text = JSON.stringify(value, function (name, stored) {
    const member: unknown = this[name];
    if (isPlain(member)) return stored;
    throw fatal(`an offset must be plain JSON, and this one holds ${describe(member)}. Give text or a number for it`);
  });
  return JSON.parse(text);
}

/** Reads a user's source page by page. A range of any size fits in memory, since a page can end within it. */
export class Fetcher {
  private reading: Reading | undefined;

  constructor(
    private readonly source: OpenSource<unknown>,
    private readonly calls: ConnectorCalls,
    public cursor: Cursor,
  ) {}

  /** Undefined if nothing is new. The source is asked for `wanted` items, and the page ends after `most` at the latest. */
  async next(wanted: number, most: number): Promise<Page | undefined> {
    const { cursor, calls, source } = this;
    const to =
      cursor.partial?.to ??
      (await calls.call('latest', async () => toOffset(await source.latest(structuredClone(cursor.offset), wanted))));
    if (to === undefined || isDeepStrictEqual(to, cursor.offset)) return undefined;
    if (typeof to === 'number' && typeof cursor.offset === 'number' && to < cursor.offset) this.warnOfFall();
    const start = { ...cursor, partial: cursor.partial ?? { to, items: 0 } };
    const page = await calls.call('read', () => this.read(start, most));
    this.cursor = page.end;
    return page;
  }

  async close(): Promise<void> {
    await this.reading?.items.return?.();
  }

  private warnOfFall(): void {
    this.calls.given.warn(
      'latest gave a number below from, so items may come twice. It must give the offset of the last item, or undefined if nothing is new.',
    );
  }

  /** After a failure the range is read from its start again, and nothing of the failed try counts. */
  private async read(start: Page['start'], most: number): Promise<Page> {
    const { signal } = this.calls.given;
    const kept = this.reading;
    this.reading = undefined;
    const reading = kept ?? (await this.open(start));
    const out = new ByteWriter();
    let count = 0;
    let step = reading.ahead ?? (await reading.items.next());
    for (; !step.done && count < most && out.length < MAX_PAGE_BYTES; count++) {
      if (signal.aborted) await reading.items.return?.();
      signal.throwIfAborted();
      // The decoder rejects this text in the item's place.
      if (!writeItem(out, step.value)) writeItem(out, '"an item of more than 16 MB as JSON, which is the limit"');
      step = await reading.items.next();
    }
    const { to, items } = start.partial;
    const total = start.items + count;
    if (step.done) return { start, end: { items: total, offset: to }, lines: out.written() };
    this.reading = { items: reading.items, ahead: step };
    return { start, end: { ...start, items: total, partial: { to, items: items + count } }, lines: out.written() };
  }

  /** Skips the items that earlier pages have taken. */
  private async open({ offset, partial }: Page['start']): Promise<Reading> {
    const given = await this.source.read(structuredClone(offset), structuredClone(partial.to));
    if (typeof given !== 'object' || given === null || !(Symbol.asyncIterator in given || Symbol.iterator in given))
      throw fatal(`it must give an array or an async iterable of items, and gave ${describe(given)}`);
    if (ArrayBuffer.isView(given) || (given instanceof Readable && !given.readableObjectMode)) {
      if (given instanceof Readable) given.destroy();
      throw fatal('it must give items, and gave bytes or a stream of them. Split those into items, as readline does');
    }
    const items = Symbol.asyncIterator in given ? given[Symbol.asyncIterator]() : toAsync(given);
    for (let skipped = 0; skipped < partial.items; skipped++) {
      if (!(await items.next()).done) continue;
      this.calls.given.warn(
        `read gave ${plural(skipped, 'item')} for offsets that earlier gave more, so items may be missing. The same offsets must give the same items.`,
      );
      break;
    }
    return { items };
  }
}

async function* toAsync(items: Iterable<Item>): AsyncGenerator<Item> {
  yield* items;
}
