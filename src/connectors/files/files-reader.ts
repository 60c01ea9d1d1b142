import { basename } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import { sleep } from '../../base/rx.js';
import type { Reject } from '../../contracts/context.js';
import type {
  PollMode,
  Positions,
  Range,
  Shape,
  SourceBatch,
  SourceContext,
  SourcePlan,
  SourceReader,
} from '../../contracts/source.js';
import { RepeatedHour } from '../../formats/repeated-hour.js';
import type { FormatOptions } from '../../formats/sniff.js';
import { Batcher } from '../reading/batcher.js';
import { CutShort } from '../reading/byte-stream.js';
import { hintsFor } from '../reading/options.js';
import type { Part } from '../reading/parts.js';
import { PieceCutter } from '../reading/pieces.js';
import { chunksOf, type Reading } from './file-chunks.js';
import { FileTree } from './file-tree.js';
import { Finder } from './finder.js';
import { InputFile } from './input-file.js';
import { Lookout } from './lookout.js';
import { Horizon } from './order/horizon.js';
import { isSegmentSplit, type Segment } from './order/segments.js';
import { type BacklogChunk, TimeOrder } from './order/time-order.js';
import { continues, type FilePosition, type Spot } from './position.js';
import { Recogniser, type Unread } from './recognition.js';
import { TrackedPositions } from './tracked-positions.js';

export interface FileOptions extends FormatOptions {
  /** Goes on where a crash left a batch planned and its input has gone since. The gap is reported and recorded. */
  readonly skipMissing?: boolean;
}

const QUIET_MILLIS = 1000;
// While nothing changes, looking for files takes at most this share of the time.
const IDLE_SHARE = 1 / 100;
const START: Spot = { offset: 0, line: 0 };

export class FilesReader implements SourceReader {
  readonly guesses = true;
  finished = false;
  private readonly options: FileOptions;
  private readonly context: SourceContext;
  private readonly positions: TrackedPositions;
  private readonly tree: FileTree;
  private readonly lookout: Lookout;
  private readonly recogniser: Recogniser;
  private readonly batcher: Batcher<BacklogChunk>;
  private readonly order: TimeOrder;
  private readonly cutter = new PieceCutter(true);
  /** When each stamp was first seen, for files whose own clock runs ahead of ours. */
  private firstSeen = new Map<string, number>();
  /** The versions of files that cannot be read until they change. */
  private unfinished = new Set<string>();
  private idleMillis = 0;
  private restUntil = 0;
  private mode: PollMode = 'now';
  private leftSome = false;
  /** Of the last poll. Too low where files are packed. */
  private unreadBytes = 0;

  constructor(patterns: readonly string[], options: FileOptions, context: SourceContext) {
    this.options = options;
    this.context = context;
    this.positions = new TrackedPositions(
      new Map([...context.positions].filter(([split]) => !isSegmentSplit(split)) as [string, FilePosition][]),
    );
    this.batcher = new Batcher(context, options.nullValues);
    this.order = new TimeOrder(context, this.batcher, (part) => this.advance(part));
    this.tree = new FileTree(patterns, context.ownFolders);
    this.lookout = new Lookout(this.tree, context);
    this.recogniser = new Recogniser(this.tree, this.positions, context.warn);
    for (const pattern of this.positions.size === 0 && !context.onlyReplays ? this.tree.emptyPatterns() : []) {
      if (context.follows) context.warn('no-input', `Nothing is at ${pattern} yet. The query waits for it.`);
      else
        throw new MillraceError(
          'INPUT_NOT_FOUND',
          `There is no file or folder at ${pattern}. Check the path, which is taken from ${process.cwd()}.`,
        );
    }
  }

  get shape(): Shape | undefined {
    return this.batcher.learner.shape;
  }

  async poll(mode: PollMode): Promise<void> {
    const { scheduler } = this.context;
    const now = scheduler.now();
    if (mode === 'now' && now < this.restUntil) return;
    const found = await this.recogniser.recognise(this.lookout.look(mode !== 'now'));
    this.unfinished = new Set(found.map(versionOf).filter((version) => this.unfinished.has(version)));
    const unread = found.filter((each) => mode === 'final' || !this.unfinished.has(versionOf(each)));
    this.firstSeen = new Map(unread.map(({ file }) => [file.stamp, this.firstSeen.get(file.stamp) ?? now]));
    this.rest(now, mode === 'now' && unread.length === 0 ? scheduler.now() - now : 0);
    this.mode = mode;
    this.leftSome = false;
    if (unread.length === 0) this.cutter.rest();
    this.unreadBytes = unread.reduce(
      (sum, { file, split = '' }) => sum + file.size - (this.positions.get(split)?.offset ?? 0),
      0,
    );
    this.cutter.pool.expect(this.unreadBytes);
    const files = unread.map(({ file, split = '' }) => ({ ...file, offset: this.positions.get(split)?.offset ?? 0 }));
    const horizon = new Horizon(this.batcher, files, (path) => hintsFor(path, this.options, this.batcher.learner));
    this.order.start(this.read(unread), horizon);
  }

  async next(): Promise<SourceBatch | undefined> {
    for (;;) {
      const batch = await this.order.next();
      this.finished = this.mode === 'final' && !this.leftSome && (batch?.last ?? true);
      if (!batch) return undefined;
      const backlog = { amount: batch.last ? 0 : Math.max(0, this.unreadBytes), unit: 'bytes' } as const;
      if (batch.rows.length + batch.rejects.length > 0) return { ...batch, backlog, moved: this.takeChanges() };
    }
  }

  async replay(plan: SourcePlan): Promise<SourceBatch> {
    const gaps: Reject[] = [];
    const batch = await this.order.replay(plan, (segments) =>
      segments ? this.reload(segments) : this.reread(plan.ranges, (_, gap) => gaps.push(gap)),
    );
    return { ...batch, rejects: [...batch.rejects, ...gaps], moved: this.takeChanges() };
  }

  async close(): Promise<void> {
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

  private takeChanges(): Positions {
    return new Map([...this.positions.takeChanges(), ...this.order.segments.takeChanges()]);
  }

  private advance(part: Part<BacklogChunk>): Range {
    const { split } = part.chunk;
    const { from, to } = part.chunk.locate(part);
    this.positions.set(split, to);
    this.unreadBytes -= to.offset - from.offset;
    return { split, from, to };
  }

  private async *read(unread: readonly Unread[]): AsyncGenerator<BacklogChunk> {
    yield* this.reload(this.order.segments.unloaded);
    const splits = new Set<string>();
    for (const each of unread) {
      const split = each.split ?? this.positions.freeSplit(basename(each.file.path), splits);
      splits.add(split);
      const file = await InputFile.open(each.file.path);
      try {
        if (file && (await this.isReady(file, each))) yield* chunksOf(this.resume(file, split, each));
        else this.leftSome = true;
      } catch (error) {
        if (!(error instanceof CutShort) || !this.context.follows || this.mode === 'final') throw error;
        this.context.warn(
          `unfinished ${each.file.path}`,
          `${error.message} The query goes on, and tries it again when it changes.`,
        );
        this.unfinished.add(versionOf(each));
      } finally {
        await file?.close();
      }
    }
  }

  /** Whether the file is still the one that was listed, and is safe to read. If not, the next poll looks again. */
  private async isReady(file: InputFile, { file: listed, split, suspect }: Unread): Promise<boolean> {
    const known = this.positions.get(split ?? '');
    if (file.listed.stamp !== listed.stamp && !(known ? await continues(file, known) : file.listed.id === listed.id))
      return false;
    return (!suspect && !(file.kind === 'gzip' && this.mode === 'now')) || this.isSettled(file);
  }

  private async isSettled(file: InputFile): Promise<boolean> {
    if (this.mode === 'final') return true;
    const { scheduler } = this.context;
    const { changedAt, stamp } = file.listed;
    const wait = Math.min(changedAt, this.firstSeen.get(stamp) ?? scheduler.now()) + QUIET_MILLIS - scheduler.now();
    if (wait > 0 && this.mode === 'now') return false;
    if (wait > 0) await sleep(wait, scheduler);
    return !(await file.hasChanged());
  }

  private resume(file: InputFile, split: string, { replaces }: Unread): Reading {
    const { path, size } = file.listed;
    const known = this.positions.get(split);
    const retry = known?.retry && !(file.kind === 'plain' && size === known.offset) ? known.retry : undefined;
    if (replaces && size > 0)
      this.context.warn(
        `replaced ${path}`,
        `${path} no longer holds what was read from it, so it is read from its start as a new file.`,
      );
    if (retry)
      this.context.warn(
        `grown ${path}`,
        `${path}:${retry.line + 1}: this line has grown since it was rejected, so it is read again.`,
      );
    return { ...this.reading(file, split, retry ?? known ?? START), known, isSettled: () => this.isSettled(file) };
  }

  private reading(file: InputFile, split: string, from: Spot): Reading {
    const hints = hintsFor(file.listed.path, this.options, this.batcher.learner);
    return { file, split, from, hints, cutter: this.cutter, warn: this.context.warn, isSettled: async () => true };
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
    let finder: Finder | undefined;
    for (const range of ranges) {
      const [from, to] = [range.from as Spot, range.to as FilePosition];
      finder ??= new Finder(this.tree);
      const file = from.offset === to.offset ? undefined : await finder.find(to);
      if (!file && from.offset !== to.offset) {
        if (!this.options.skipMissing) throw inputGone(from, to);
        onGap(range, gapOf(from, to));
        continue;
      }
      const tags = tagsOf(range);
      if (!tags.segment || this.order.segments.isNew(tags.segment)) this.positions.set(range.split, to);
      try {
        if (file)
          for await (const chunk of chunksOf({ ...this.reading(file, range.split, from), end: to.offset }))
            yield { ...chunk, ...tags };
      } finally {
        await file?.close();
      }
    }
  }
}

function gapOf(from: Spot, to: FilePosition): Reject {
  return {
    kind: 'gap',
    reason: `lines ${from.line + 1} to ${to.line} were gone or changed when their batch was run again. What the file still has from there on is read in their place`,
    place: { source: to.path, line: from.line + 1 },
  };
}

/** A file under another name may have the stamp of one that was removed. */
function versionOf({ file }: Unread): string {
  return `${file.stamp} ${file.path}`;
}

function inputGone(from: Spot, to: FilePosition): MillraceError {
  return new MillraceError(
    'INPUT_GONE',
    `${to.path}: lines ${from.line + 1} to ${Math.max(to.line, from.line + 1)} belong to a batch that was planned but not finished, and have gone or changed since.\n` +
      'Put the file back as it was, or go on without them with --skip-missing (the option skipMissing).',
  );
}
