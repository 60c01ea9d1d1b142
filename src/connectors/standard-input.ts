import { Readable } from 'node:stream';
import type { SchedulerLike } from 'rxjs';
import { MAX_RECORD_BYTES } from '../base/limits.js';
import type { Source, SourceReader } from '../contracts/source.js';
import type { SniffedText } from '../formats/dialect.js';
import type { FormatOptions, SniffHints } from '../formats/inference/format-options.js';
import { sniffText } from '../formats/inference/sniff.js';
import { looksLikePoints } from '../formats/influx/records.js';
import { type ByteStream, fill, pushBack, STALLED, streamOf } from './reading/byte-stream.js';
import { PAUSE } from './reading/chunk.js';
import { CHUNK_BYTES } from './reading/chunk-cutter.js';
import { type LoggedBatch, type LoggedChunk, type LoggedContext, LoggedInput } from './reading/logged-input.js';
import { checkFormatOptions, hintsFor } from './reading/options.js';
import { enterRows, findRowsAt, HEAD_BYTES, showsLayout } from './reading/text-layout.js';
import { unpack } from './reading/unpack.js';

const NAME = '<stdin>';
// Input that comes more slowly than it is read is cut into batches this long.
const STALL_MILLIS = 1000;

/** Reads a pipe to its end, however the query is triggered. */
export function fromPipe(pipe: Readable, options: FormatOptions): Source {
  checkFormatOptions(options);
  return {
    kind: 'source',
    type: 'pipe',
    identify: () => ['standard input'],
    open: async (context: LoggedContext) =>
      new PipeReader(context.onlyReplays ? Readable.from([]) : pipe, options, context),
  };
}

/** Puts in an empty block for each second of waiting, so that a slow pipe does not hold back rows and timers. */
async function* withStalls(blocks: AsyncIterator<Uint8Array>, scheduler: SchedulerLike): AsyncGenerator<Uint8Array> {
  // One read may be waited for many times, and Promise.race would leak at each of them.
  let isReady = false;
  let wake = (): void => undefined;
  const onReady = (): void => {
    isReady = true;
    wake();
  };
  for (let waited = 0; ; ) {
    isReady = false;
    const next = blocks.next();
    next.then(onReady, onReady);
    let result: IteratorResult<Uint8Array> | undefined;
    while (!result) {
      const since = scheduler.now();
      const timer = scheduler.schedule(() => wake(), Math.max(0, STALL_MILLIS - waited));
      if (!isReady) await new Promise<void>((resolve) => (wake = resolve));
      timer.unsubscribe();
      result = isReady ? await next : undefined;
      if (result?.done) return;
      // Any pipe has short waits. They do not count, so that a piped file gives the batches that the file would.
      const wait = scheduler.now() - since;
      waited = result ? waited + (wait > 2 ? wait : 0) : 0;
      yield result?.value ?? new Uint8Array(0);
    }
  }
}

/** Reads enough to tell how the text is written. `last` is what the last read gave. */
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

/** Keeps what is read, so that it can be read again. The stream seems to end once that is as long as a row may be. */
function recording(stream: ByteStream): ByteStream & { rewind(): ByteStream } {
  const seen: Buffer[] = [];
  let length = 0;
  let last = 0;
  return {
    async read(target) {
      last = length < MAX_RECORD_BYTES ? await stream.read(target) : 0;
      if (last > 0) seen.push(Buffer.from(target.subarray(0, last)));
      length += Math.max(0, last);
      return last;
    },
    rewind: () => pushBack(stream, Buffer.concat(seen.splice(0)), last === STALLED),
  };
}

/** Works out how the text is written, and gives a stream that is at its first row. */
async function openText(stream: ByteStream, hints: SniffHints): Promise<{ layout: SniffedText; rows: ByteStream }> {
  const { head, last } = await readHead(stream);
  const sniffed = sniffText(head, last === 0, hints);
  const recorded = recording(pushBack(stream, head.subarray(sniffed.start), last === STALLED));
  const rowsAt = await findRowsAt(recorded, head, sniffed, hints);
  const text = recorded.rewind();
  if (rowsAt === undefined) return { layout: sniffed, rows: text };
  const { layout, rest } = await enterRows(text, sniffed, rowsAt, hints.name);
  return { layout, rows: pushBack(text, rest) };
}

class PipeReader extends LoggedInput implements SourceReader {
  readonly guesses = true;
  readonly runsToEnd = true;
  finished = false;
  private isStarted = false;
  private isInterrupted = false;

  constructor(
    private readonly pipe: Readable,
    private readonly options: FormatOptions,
    context: LoggedContext,
  ) {
    super(NAME, context, options.nullValues);
  }

  get buffering(): boolean {
    return this.isStarted && !this.finished;
  }

  async poll(): Promise<void> {
    if (!this.isStarted) this.batcher.start(this.read());
    this.isStarted = true;
  }

  override async next(): Promise<LoggedBatch | undefined> {
    const batch = await super.next();
    this.finished = this.batcher.isExhausted;
    return batch;
  }

  interrupt(): void {
    this.isInterrupted = true;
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
      if (!this.isInterrupted) throw error;
    }
  }

  private async *read(): AsyncGenerator<LoggedChunk | typeof PAUSE> {
    const { batcher, cutter, context } = this;
    const stream = streamOf(withStalls(this.bytes(), context.scheduler));
    const { layout, rows } = await openText(stream, hintsFor(NAME, this.options, batcher.inferrer));
    const { dialect, line, notice } = layout;
    if (notice) context.warn('layout', notice);
    let firstLine: number | undefined = line;
    for await (const chunk of cutter.cut(rows, dialect, { expectedBytes: CHUNK_BYTES })) {
      if (chunk.notice) context.warn('layout', `${NAME}: ${chunk.notice}`);
      // A signal can come in the middle of a line, which must not pass for a row.
      const whole = chunk.after === 'tail' && this.isInterrupted ? chunk.bytes().lastIndexOf(0x0a) + 1 : chunk.size;
      if (whole < chunk.size)
        context.warn('cut-off', `${NAME}: the run was stopped in the middle of a line, which is left out.`);
      yield whole < chunk.size
        ? this.chunkOfBytes(chunk.bytes().subarray(0, whole), { dialect: chunk.dialect, line: firstLine })
        : this.chunkOf(chunk, firstLine);
      firstLine = undefined;
      if (chunk.after === 'stall') yield PAUSE;
    }
  }
}
