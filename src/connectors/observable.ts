import type { Subscribable, Unsubscribable } from 'rxjs';
import { ByteWriter } from '../base/bytes.js';
import { MillraceError, messageOf } from '../base/errors.js';
import { checkCount, checkFunction, checkOptions, invalidOption } from '../base/options.js';
import { Subject } from '../base/rx.js';
import { withCommas } from '../base/text.js';
import type { PollMode, Source, SourceBatch, SourceReader } from '../contracts/source.js';
import { CHUNK_BYTES } from './reading/chunk-cutter.js';
import { ITEM_LINES, writeItem } from './reading/items.js';
import { type LoggedBatch, type LoggedContext, LoggedInput } from './reading/logged-input.js';

export interface ObservableOptions {
  /** The most items that may wait for a batch, a million by default. One more stops the query with `BUFFER_FULL`. */
  readonly maxBuffered?: number;
  /** Called when the first `count` items of this run are in the checkpoint, so that a crash can no longer lose them. */
  readonly onDurable?: (count: number) => void;
}

const LINGER_MILLIS = 200;
const MAX_WAITING_BYTES = 2 ** 30;

/** Reads the items of an observable: objects, JSON text or its bytes. The query ends when it completes. */
export function fromObservable(items$: Subscribable<object | string>, options: ObservableOptions = {}): Source {
  if (typeof items$?.subscribe !== 'function')
    throw invalidOption('The argument of fromObservable', items$, 'an observable');
  checkOptions('fromObservable', options, ['maxBuffered', 'onDurable']);
  checkCount('maxBuffered', options.maxBuffered, 1);
  if (options.onDurable !== undefined) checkFunction('onDurable', options.onDurable);
  return {
    kind: 'source',
    type: 'observable',
    identify: () => ['an observable'],
    open: async (context: LoggedContext) =>
      new ObservableReader(context.onlyReplays ? new Subject() : items$, options, context),
  };
}

function tooLong(number: number): MillraceError {
  return new MillraceError(
    'LIMIT_EXCEEDED',
    `Item ${withCommas(number)} of the observable is longer than 16 MB as JSON, which is the limit. Send smaller items.`,
  );
}

class ObservableReader extends LoggedInput implements SourceReader {
  readonly urgent$ = new Subject<void>();
  private readonly subscription: Unsubscribable | undefined;
  private waiting: { readonly line: number; readonly out: ByteWriter }[] = [];
  private received = 0;
  private polled = 0;
  private waitingBytes = 0;
  private emitted = 0;
  private durable = 0;
  private end: { failure?: unknown } | undefined;
  private wake: (() => void) | undefined;

  constructor(
    items$: Subscribable<unknown>,
    private readonly options: ObservableOptions,
    context: LoggedContext,
  ) {
    super(context.sourceName ?? 'observable', context);
    this.subscription = items$.subscribe({
      next: (item) => this.receive(item),
      error: (cause) =>
        this.finish({
          failure: new MillraceError(
            'SOURCE_FAILED',
            `The observable failed: ${messageOf(cause)}\nThe items before that were processed.`,
            { cause },
          ),
        }),
      complete: () => this.finish({}),
    });
    if (this.end) this.subscription.unsubscribe();
  }

  get buffering(): boolean {
    return this.emitted < this.received;
  }

  get finished(): boolean {
    return this.end !== undefined && !('failure' in this.end) && !this.buffering;
  }

  async poll(mode: PollMode): Promise<void> {
    // A drain waits a while for a full batch, so that its result seldom depends on how fast items come.
    if (mode === 'final' && !this.end && !this.isFull()) {
      await new Promise<void>((resolve) => {
        const timer = this.context.scheduler.schedule(() => resolve(), LINGER_MILLIS);
        this.wake = () => {
          timer.unsubscribe();
          resolve();
        };
      });
    }
    const chunks = this.waiting.map(({ line, out }) => this.chunkOfBytes(out.written(), { dialect: ITEM_LINES, line }));
    this.waiting = [];
    this.waitingBytes = 0;
    this.polled = this.received;
    this.batcher.start(chunks.values());
  }

  override async next(): Promise<LoggedBatch | undefined> {
    const batch = await super.next();
    if (batch) this.emitted += batch.rows.length + batch.rejects.length;
    else if (this.end && 'failure' in this.end && !this.buffering) throw this.end.failure;
    return batch;
  }

  planned(batch: SourceBatch): void {
    this.durable += batch.rows.length + batch.rejects.length;
    this.options.onDurable?.(this.durable);
  }

  interrupt(): void {
    this.finish({});
  }

  override async close(): Promise<void> {
    this.finish({});
    await super.close();
  }

  private get maxBuffered(): number {
    return this.options.maxBuffered ?? 1_000_000;
  }

  private isFull(): boolean {
    const { budget, batchRows } = this.context;
    const enough = Math.min(budget?.rows ?? batchRows, this.maxBuffered / 2);
    return this.received - this.polled >= enough || this.waitingBytes >= MAX_WAITING_BYTES / 4;
  }

  private receive(item: unknown): void {
    if (this.end) return;
    try {
      if (this.received - this.emitted >= this.maxBuffered)
        throw this.overflow(withCommas(this.maxBuffered), 'Raise maxBuffered');
      if (this.waitingBytes >= MAX_WAITING_BYTES) throw this.overflow('1 GB of them', 'Send smaller items');
      if (!(Number(this.waiting.at(-1)?.out.length) < CHUNK_BYTES))
        this.waiting.push({ line: this.received, out: new ByteWriter() });
      const wasFull = this.isFull();
      const { out } = this.waiting[this.waiting.length - 1];
      const before = out.length;
      if (!writeItem(out, item)) throw tooLong(this.received + 1);
      this.waitingBytes += out.length - before;
      this.received++;
      if (!wasFull && this.isFull()) this.requestBatch();
    } catch (failure) {
      this.finish({ failure });
    }
  }

  private overflow(amount: string, remedy: string): MillraceError {
    return new MillraceError(
      'BUFFER_FULL',
      `The observable sent items faster than the query took them, and ${amount} were waiting. The first ${withCommas(this.received)} were processed.\n` +
        `${remedy}, or pace the observable by onDurable.`,
    );
  }

  private finish(end: { failure?: unknown }): void {
    if (this.end) return;
    this.end = end;
    this.subscription?.unsubscribe();
    this.requestBatch();
  }

  private requestBatch(): void {
    this.wake?.();
    this.urgent$.next();
  }
}
