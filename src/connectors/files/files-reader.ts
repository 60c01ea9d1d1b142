import { basename, resolve } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import { freeName } from '../../base/names.js';
import { sleep } from '../../base/rx.js';
import type {
  PollMode,
  Range,
  Shape,
  SourceBatch,
  SourceContext,
  SourcePlan,
  SourceReader,
} from '../../contracts/source.js';
import type { FormatOptions } from '../../formats/sniff.js';
import { Batcher, type Gathered } from '../reading/batcher.js';
import { CutShort } from '../reading/byte-stream.js';
import { hintsFor } from '../reading/options.js';
import { PieceCutter } from '../reading/pieces.js';
import { chunksOf, type FileChunk, type Reading } from './file-chunks.js';
import { InputFile } from './input-file.js';
import { fileAt, type Listed, listFiles, siblingsOf } from './listing.js';
import { continues, type FilePosition, type Spot } from './position.js';
import { recognise, type Unread } from './recognition.js';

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
  private readonly patterns: readonly string[];
  private readonly options: FileOptions;
  private readonly context: SourceContext;
  private readonly positions: Map<string, FilePosition>;
  private readonly batcher: Batcher<FileChunk>;
  private readonly cutter = new PieceCutter(true);
  /** When each stamp was first seen, for files whose own clock runs ahead of ours. */
  private firstSeen = new Map<string, number>();
  /** The stamps of files that cannot be read until they change. */
  private readonly unfinished = new Set<string>();
  private restUntil = 0;
  private mode: PollMode = 'now';
  private leftSome = false;

  constructor(patterns: readonly string[], options: FileOptions, context: SourceContext) {
    this.patterns = patterns;
    this.options = options;
    this.context = context;
    this.positions = new Map(Object.entries(context.positions as Record<string, FilePosition>));
    this.batcher = new Batcher(context, options.nullValues);
    for (const pattern of this.positions.size === 0 ? patterns : []) {
      if (listFiles(pattern, context.ownFolders)) continue;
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
    const unread = (await recognise(this.list(), this.positions)).filter(
      ({ file }) => mode === 'final' || !this.unfinished.has(file.stamp),
    );
    this.firstSeen = new Map(unread.map(({ file }) => [file.stamp, this.firstSeen.get(file.stamp) ?? now]));
    this.restUntil = unread.length === 0 ? now + Math.min(10_000, (scheduler.now() - now - 5) / IDLE_SHARE) : 0;
    this.mode = mode;
    this.leftSome = false;
    if (unread.length === 0) this.cutter.rest();
    this.cutter.pool.expect(
      unread.reduce((sum, { file, split = '' }) => sum + file.size - (this.positions.get(split)?.offset ?? 0), 0),
    );
    this.batcher.start(this.read(unread));
  }

  async next(): Promise<SourceBatch | undefined> {
    for (;;) {
      const gathered = await this.batcher.next();
      await this.batcher.fillWindow();
      const batch = gathered && this.toBatch(gathered);
      this.finished = this.mode === 'final' && !this.leftSome && (batch?.last ?? true);
      if (!batch || batch.rows.length + batch.rejects.length > 0) return batch;
    }
  }

  async replay(plan: SourcePlan): Promise<SourceBatch> {
    const gaps: Range[] = [];
    const batch = this.toBatch(await this.batcher.replay(this.reread(plan.ranges, gaps), plan.memory));
    for (const { split, to } of plan.ranges) this.positions.set(split, to as FilePosition);
    const lost = gaps.map(({ from, to }) => ({
      reason: `lines ${(from as Spot).line + 1} to ${(to as Spot).line} were gone when their batch was run again, and were skipped`,
      place: { source: (to as FilePosition).path, line: (from as Spot).line + 1 },
    }));
    return {
      ...batch,
      ranges: plan.ranges,
      rejects: [...batch.rejects, ...lost],
      positions: Object.fromEntries(this.positions),
    };
  }

  async close(): Promise<void> {
    await this.batcher.close();
    await this.cutter.pool.close();
  }

  private list(): Listed[] {
    return this.patterns.flatMap((pattern) => listFiles(pattern, this.context.ownFolders) ?? []);
  }

  private toBatch({ parts, ...gathered }: Gathered<FileChunk>): SourceBatch {
    const ranges = new Map<string, Range>();
    for (const part of parts) {
      const { split } = part.chunk;
      const { from, to } = part.chunk.locate(part);
      ranges.set(split, { split, from: ranges.get(split)?.from ?? from, to });
      this.positions.set(split, to);
    }
    return { ...gathered, ranges: [...ranges.values()], positions: Object.fromEntries(this.positions) };
  }

  private async *read(unread: readonly Unread[]): AsyncGenerator<FileChunk> {
    const splits = new Set(this.positions.keys());
    for (const each of unread) {
      const split = each.split ?? freeName(basename(each.file.path), splits);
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
        this.unfinished.add(each.file.stamp);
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

  private async *reread(ranges: readonly Range[], gaps: Range[]): AsyncGenerator<FileChunk> {
    for (const range of ranges) {
      const [from, to] = [range.from as Spot, range.to as FilePosition];
      if (from.offset === to.offset) continue;
      const file = await this.find(to);
      try {
        if (file) yield* chunksOf({ ...this.reading(file, range.split, from), end: to.offset });
        else if (this.options.skipMissing) gaps.push(range);
        else throw inputGone(from, to);
      } finally {
        await file?.close();
      }
    }
  }

  private async find(position: FilePosition): Promise<InputFile | undefined> {
    const listed = this.list();
    const named = listed.find(({ path }) => resolve(path) === position.path) ?? fileAt(position.path);
    for (const candidates of [() => (named ? [named] : []), () => listed, () => siblingsOf(position.path)]) {
      for (const { path } of candidates()) {
        const file = await InputFile.open(path);
        if (file && (await continues(file, position).catch(() => false))) return file;
        await file?.close();
      }
    }
    return undefined;
  }
}

function inputGone(from: Spot, to: FilePosition): MillraceError {
  return new MillraceError(
    'INPUT_GONE',
    `${to.path}: lines ${from.line + 1} to ${Math.max(to.line, from.line + 1)} belong to a batch that was planned but not finished, and have gone or changed since.\n` +
      'Put the file back as it was, or go on without them with --skip-missing (the option skipMissing).',
  );
}
