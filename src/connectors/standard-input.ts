import { Readable } from 'node:stream';
import type { SchedulerLike } from 'rxjs';
import type { Json } from '../base/json.js';
import { MAX_RECORD_BYTES } from '../base/limits.js';
import type { Source, SourceBatch, SourceContext, SourceReader } from '../contracts/source.js';
import type { SniffedText } from '../formats/dialect.js';
import type { FormatOptions, SniffHints } from '../formats/inference/format-options.js';
import { sniffText } from '../formats/inference/sniff.js';
import { looksLikePoints } from '../formats/influx/records.js';
import { type ByteStream, fill, rewound, STALLED, streamOf } from './reading/byte-stream.js';
import { PAUSE } from './reading/chunk.js';
import { CHUNK_BYTES } from './reading/chunk-cutter.js';
import { type LoggedChunk, LoggedInput } from './reading/logged-input.js';
import { checkFormatOptions, HEAD_BYTES, hintsFor, showsLayout } from './reading/options.js';
import type { ReaderState } from './reading/reader-state.js';
import { unpack } from './reading/unpack.js';
import { enterRows, findRowsAt } from './reading/wrapped-rows.js';

const NAME = '<stdin>';
// Input that comes more slowly than it is read is cut into batches this long.
const PATIENCE_MILLIS = 1000;

/** Reads a pipe to its end, however the query is triggered. */
export function fromPipe(pipe: Readable, options: FormatOptions): Source {
  checkFormatOptions(options);
  return {
    kind: 'source',
    type: 'pipe',
    identify: () => ['standard input'],
    open: async (context: SourceContext<Json, ReaderState>) =>
      new PipeReader(context.onlyReplays ? Readable.from([]) : pipe, options, context),
  };
}

/** A promise that can be waited for again and again, each time for a while. Promise.race would leak at every wait. */
function signalled<T>(promise: Promise<T>): {
  within(millis: number, scheduler: SchedulerLike): Promise<T | undefined>;
} {
  let isSettled = false;
  let wake = (): void => undefined;
  const settle = (): void => {
    isSettled = true;
    wake();
  };
  promise.then(settle, settle);
  return {
    async within(millis, scheduler) {
      const timer = scheduler.schedule(() => wake(), millis);
      if (!isSettled)
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      timer.unsubscribe();
      return isSettled ? promise : undefined;
    },
  };
}

/** Puts in an empty chunk for each second of waiting, so that rows and timers are not kept back by a slow pipe. */
async function* withStalls(chunks: AsyncIterator<Uint8Array>, scheduler: SchedulerLike): AsyncGenerator<Uint8Array> {
  let waited = 0;
  let next = signalled(chunks.next());
  for (;;) {
    const since = scheduler.now();
    const result = await next.within(Math.max(0, PATIENCE_MILLIS - waited), scheduler);
    if (result?.done) return;
    // Short waits are the pipe's own, and a file that is piped in should give the batches that the file would.
    const wait = scheduler.now() - since;
    waited = result ? waited + (wait > 2 ? wait : 0) : 0;
    yield result?.value ?? new Uint8Array(0);
    if (result) next = signalled(chunks.next());
  }
}

/** Enough of the start to tell how it is written, and what the last read gave. */
async function readHead(stream: ByteStream): Promise<{ head: Buffer; last: number }> {
  let buffer = Buffer.allocUnsafe(HEAD_BYTES);
  let { length, last } = await fill(stream, buffer);
  for (;;) {
    const head = buffer.subarray(0, length);
    // One line could be a title, and shows little of how the rest is written.
    const isEnough =
      last === STALLED
        ? /^[^\w{]*\{[^\n]*\n|\n[^\n]*\n/.test(head.toString('latin1')) || looksLikePoints(head, false)
        : last === 0 || showsLayout(head);
    if (isEnough) return { head, last };
    if (length === buffer.length) buffer = Buffer.concat([buffer], 8 * length);
    ({ length, last } = await fill(stream, buffer, length));
  }
}

/** Keeps what is read from a stream, which seems to end once that is as long as a row may be. */
function recording(stream: ByteStream): ByteStream & { rewind(): ByteStream } {
  const seen: Buffer[] = [];
  let length = 0;
  let last = 0;
  return {
    ...stream,
    async read(target) {
      last = length < MAX_RECORD_BYTES ? await stream.read(target) : 0;
      if (last > 0) seen.push(Buffer.from(target.subarray(0, last)));
      length += Math.max(0, last);
      return last;
    },
    rewind: () => rewound(stream, Buffer.concat(seen.splice(0)), last === STALLED),
  };
}

/** Works out how the text is written, and gives it from its first row on. */
async function openText(stream: ByteStream, hints: SniffHints): Promise<{ layout: SniffedText; rows: ByteStream }> {
  const { head, last } = await readHead(stream);
  const sniffed = sniffText(head, last === 0, hints);
  const recorded = recording(rewound(stream, head.subarray(sniffed.start), last === STALLED));
  const rowsAt = await findRowsAt(recorded, head, sniffed, hints);
  const text = recorded.rewind();
  if (rowsAt === undefined) return { layout: sniffed, rows: text };
  const { layout, rest } = await enterRows(text, sniffed, rowsAt, hints.name);
  return { layout, rows: rewound(text, rest) };
}

class PipeReader extends LoggedInput implements SourceReader<Json, ReaderState> {
  readonly guesses = true;
  readonly runsToEnd = true;
  finished = false;
  private started = false;
  private interrupted = false;

  constructor(
    private readonly pipe: Readable,
    private readonly options: FormatOptions,
    context: SourceContext<Json, ReaderState>,
  ) {
    super(NAME, context, options.nullValues);
  }

  get buffering(): boolean {
    return this.started && !this.finished;
  }

  async poll(): Promise<void> {
    if (!this.started) this.batcher.start(this.read());
    this.started = true;
  }

  override async next(): Promise<SourceBatch<Json, ReaderState> | undefined> {
    const batch = await super.next();
    this.finished = this.batcher.isExhausted;
    return batch;
  }

  interrupt(): void {
    this.interrupted = true;
    this.pipe.destroy();
  }

  override async close(): Promise<void> {
    this.interrupt();
    await super.close();
  }

  private async *bytes(): AsyncGenerator<Uint8Array> {
    try {
      yield* unpack(this.pipe, NAME);
    } catch (error) {
      if (!this.interrupted) throw error;
    }
  }

  private async *read(): AsyncGenerator<LoggedChunk | typeof PAUSE> {
    const { batcher, cutter, context } = this;
    const stream = streamOf(withStalls(this.bytes(), context.scheduler));
    const { layout, rows } = await openText(stream, hintsFor(NAME, this.options, batcher.inferrer));
    const { dialect, line, notice } = layout;
    if (notice) context.warn('layout', notice);
    let first: number | undefined = line;
    for await (const cut of cutter.cut(rows, dialect, { expectedBytes: CHUNK_BYTES })) {
      if (cut.notice) context.warn('layout', `${NAME}: ${cut.notice}`);
      // A signal can come in the middle of a line, which must not pass for a row.
      const whole = cut.after === 'tail' && this.interrupted ? cut.bytes().lastIndexOf(0x0a) + 1 : cut.size;
      if (whole < cut.size)
        context.warn('cut-off', `${NAME}: the run was stopped in the middle of a line, which is left out.`);
      yield whole < cut.size
        ? this.chunkOfBytes(cut.bytes().subarray(0, whole), { dialect: cut.dialect, line: first })
        : this.chunkOf(cut, first);
      first = undefined;
      if (cut.after === 'stall') yield PAUSE;
    }
  }
}
