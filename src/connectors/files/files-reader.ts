import { resolve } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import type { Json } from '../../base/json.js';
import type { Reject } from '../../contracts/context.js';
import type {
  PollMode,
  Positions,
  Range,
  ResolvedSchema,
  SourceBatch,
  SourceContext,
  SourceOffsets,
  SourceReader,
} from '../../contracts/source.js';
import type { FormatOptions } from '../../formats/inference/format-options.js';
import { RepeatedHour } from '../../formats/values/repeated-hour.js';
import { Batcher } from '../reading/batcher.js';
import type { ChunkSlice } from '../reading/chunk.js';
import { ChunkCutter } from '../reading/chunk-cutter.js';
import { hintsFor } from '../reading/options.js';
import type { ReaderState } from '../reading/reader-state.js';
import type { ReadContext } from './file-chunks.js';
import { FileTree } from './file-tree.js';
import { FolderColumns } from './folder-columns.js';
import { Lookout } from './lookout.js';
import { NewInput } from './new-input.js';
import { Horizon } from './order/horizon.js';
import { isSegmentSplit, type Segment } from './order/segments.js';
import { type BacklogChunk, TimeOrder } from './order/time-order.js';
import type { FilePosition } from './position.js';
import { findRanges, gapOf, inputGone } from './range-reader.js';
import { Recogniser, type Unread } from './recognition.js';
import { TrackedPositions } from './tracked-positions.js';

export interface FileOptions extends FormatOptions {
  /** Goes on where a crash left a batch planned and its input has gone since. The gap is reported and recorded. */
  readonly skipMissing?: boolean;
}

// While nothing changes, looking for files takes at most this share of the time.
const IDLE_SHARE = 1 / 100;
const MANY_ROWS = 2 ** 20;

export class FilesReader implements SourceReader {
  readonly guesses = true;
  finished = false;
  private readonly positions: TrackedPositions;
  private readonly tree: FileTree;
  private readonly lookout: Lookout;
  private readonly recogniser: Recogniser;
  private readonly batcher: Batcher<BacklogChunk>;
  private readonly order: TimeOrder;
  private readonly cutter = new ChunkCutter(true);
  private readonly readContext: ReadContext;
  private readonly input: NewInput;
  private idleMillis = 0;
  private restUntil = 0;
  private mode: PollMode = 'now';
  /** Of the last poll. Too low where files are packed. */
  private unreadBytes = 0;

  constructor(
    patterns: readonly string[],
    private readonly options: FileOptions,
    private readonly context: SourceContext<Json, ReaderState>,
  ) {
    this.positions = new TrackedPositions(
      new Map([...context.positions].filter(([split]) => !isSegmentSplit(split)) as [string, FilePosition][]),
    );
    this.batcher = new Batcher(context, options.nullValues);
    this.order = new TimeOrder(context, this.batcher, (part) => this.advance(part));
    this.tree = new FileTree(patterns, context.ownFolders);
    this.lookout = new Lookout(this.tree, context);
    this.recogniser = new Recogniser(this.tree, this.positions, context.warn);
    const { inferrer } = this.batcher;
    const folderColumns = new FolderColumns(this.tree);
    this.readContext = {
      cutter: this.cutter,
      warn: context.warn,
      hintsFor: (path) => ({ ...hintsFor(path, options, inferrer), constants: folderColumns.of(path) }),
      currentSpec: () => inferrer.spec,
    };
    this.input = new NewInput(this.tree, this.positions, context, this.readContext);
    for (const pattern of this.positions.size === 0 && !context.onlyReplays ? this.tree.emptyPatterns() : []) {
      if (context.follows) context.warn('no-input', `Nothing is at ${pattern} yet. The query waits for it.`);
      else
        throw new MillraceError(
          'INPUT_NOT_FOUND',
          `There is no file or folder at ${pattern}. Check the path, which is taken from ${process.cwd()}.`,
        );
    }
  }

  get resolvedSchema(): ResolvedSchema | undefined {
    return this.batcher.inferrer.resolvedSchema;
  }

  async poll(mode: PollMode): Promise<void> {
    const { scheduler } = this.context;
    const now = scheduler.now();
    if (mode === 'now' && now < this.restUntil) return;
    const isDeferred = (key: string): boolean => this.input.deferrals.holds(key, now) && mode === 'now';
    const found = await this.recogniser.recognise(this.lookout.look(mode !== 'now'), isDeferred);
    const unread = found.filter(({ file }) => !isDeferred(resolve(file.path)));
    this.input.beginPoll(mode, unread);
    this.rest(now, mode === 'now' && unread.length === 0 ? scheduler.now() - now : 0);
    this.mode = mode;
    if (unread.length === 0) this.cutter.buffers.clear();
    this.unreadBytes = unread.reduce(
      (sum, { file, split = '' }) => sum + file.size - (this.positions.get(split)?.offset ?? 0),
      0,
    );
    this.cutter.pool.expect(this.unreadBytes);
    const files = unread.map(({ file, split = '' }) => ({ ...file, offset: this.positions.get(split)?.offset ?? 0 }));
    const horizon = new Horizon(this.batcher, files, this.readContext.hintsFor);
    this.order.start(this.read(unread), horizon);
  }

  async next(): Promise<SourceBatch | undefined> {
    for (;;) {
      const batch = await this.order.next();
      this.finished = this.mode === 'final' && !this.input.leftSome && (batch?.isLast ?? true);
      if (!batch) return undefined;
      if ((batch.waitingRows ?? 0) > MANY_ROWS && this.batcher.isExhausted) await this.stopDecoding();
      const backlog = { amount: batch.isLast ? 0 : Math.max(0, this.unreadBytes), unit: 'bytes' } as const;
      if (batch.rows.length + batch.rejects.length > 0) return { ...batch, backlog, moved: this.takeChanges() };
    }
  }

  async replay(plan: SourceOffsets<Json, ReaderState>): Promise<SourceBatch> {
    const gaps: Reject[] = [];
    const batch = await this.order.replay(plan, (segments) =>
      segments ? this.reload(segments) : this.reread(plan.ranges, (_, gap) => gaps.push(gap)),
    );
    return { ...batch, rejects: [...batch.rejects, ...gaps], moved: this.takeChanges() };
  }

  async close(): Promise<void> {
    this.input.deferrals.warnOfWaiting(this.context.warn);
    this.lookout.close();
    this.order.close();
    await this.batcher.close();
    await this.cutter.pool.close();
  }

  /** It takes two slow polls in a row, since one alone may be the first, which looks at everything. */
  private rest(now: number, idleMillis: number): void {
    const millis = Math.min(idleMillis, this.idleMillis) - 5;
    this.restUntil = millis > 0 ? now + Math.min(10_000, millis / IDLE_SHARE) : 0;
    this.idleMillis = idleMillis;
  }

  /** All of a backlog is read, and merging it will take long and need the memory. */
  private async stopDecoding(): Promise<void> {
    this.cutter.buffers.clear();
    await this.cutter.pool.releaseThreads();
  }

  private takeChanges(): Positions {
    return new Map([...this.positions.takeChanges(), ...this.order.segments.takeChanges()]);
  }

  private advance(part: ChunkSlice<BacklogChunk>): Range {
    const { split } = part.chunk;
    const { from, to } = part.chunk.locate(part);
    this.positions.set(split, to);
    this.unreadBytes -= to.offset - from.offset;
    return { split, from, to };
  }

  private async *read(unread: readonly Unread[]): AsyncGenerator<BacklogChunk> {
    yield* this.reload(this.order.segments.unloaded);
    yield* this.input.read(unread);
  }

  private async *reload(segments: readonly Segment[]): AsyncGenerator<BacklogChunk> {
    const { order } = this;
    const byRange = new Map<Range, Segment>(segments.map((segment) => [segment.range, segment]));
    const ranges = [...byRange.keys()];
    yield* this.reread(
      ranges,
      (range, gap) => order.skip(byRange.get(range) as Segment, gap),
      (range) => {
        const segment = byRange.get(range) as Segment;
        const { passages } = segment.range.from.segment;
        return order.segments.isNew(segment) ? { segment } : { segment, repeatedHour: new RepeatedHour(passages) };
      },
    );
  }

  /** A range that is found moves its file's position, unless that has passed it. One that is not leaves it as it is. */
  private async *reread(
    ranges: readonly Range[],
    onGap: (range: Range, gap: Reject) => void,
    tagsOf: (range: Range) => Partial<BacklogChunk> = () => ({}),
  ): AsyncGenerator<BacklogChunk> {
    for await (const [range, chunks] of findRanges(ranges, this.tree, this.readContext)) {
      if (!chunks) {
        if (!this.options.skipMissing || this.context.failsOnGap) throw inputGone(range);
        onGap(range, gapOf(range));
        continue;
      }
      const tags = tagsOf(range);
      if (!tags.segment || this.order.segments.isNew(tags.segment))
        this.positions.set(range.split, range.to as FilePosition);
      for await (const chunk of chunks) yield { ...chunk, ...tags };
    }
  }
}
