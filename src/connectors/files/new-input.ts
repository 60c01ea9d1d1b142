// The life of an input file. Each version that a trigger finds is one of these:
//
// - It has all the rows that were read under its name or another, and reading goes on after them.
// - It is the start of those rows, so it may be a rewrite or a copy that is under way, and it waits.
// - It has other content, and is read from its start as a new file.
// - It cannot be read, and is set aside until it changes.
//
// Reading stops at the end of what is written and whole. `WriterSigns` alone decides how long anything waits.

import { basename, resolve } from 'node:path';
import { hasCode, type MillraceError } from '../../base/errors.js';
import type { PollMode, SourceContext } from '../../contracts/source.js';
import { NoAddressSpace } from '../../formats/decoding/address-space.js';
import { UnknownFormat } from '../../formats/inference/sniff.js';
import { CutShort } from '../reading/gunzip.js';
import { Deferrals } from './deferrals.js';
import type { FileChunk, ReadContext, Reading } from './file-chunks.js';
import type { FileTree } from './file-tree.js';
import { MOST_NAMED, warnOfEach } from './file-warnings.js';
import { InputFile } from './input-file.js';
import { hasGrownMidLine, LastLine } from './last-line.js';
import { isSameFile } from './listing.js';
import { continues, type FilePosition, type Spot, START } from './position.js';
import { chunksOf } from './range-reader.js';
import type { Unread } from './recognition.js';
import { findRows, isStartOfRows, isUnedited, signOfRewrite } from './replacement.js';
import type { TrackedPositions } from './tracked-positions.js';
import { WriterSigns } from './writer-signs.js';

const NEVER = Number.POSITIVE_INFINITY;
const DRAIN = "--drain (the trigger 'drain')";
// Packed text that grows is unpacked from its start each time. This pace keeps that to a small share of a core.
const PACKED_BYTES_A_MILLI = 5000;

type Start = Pick<Reading, 'split' | 'known'>;

/** Reads what is new in the files that a poll found. */
export class NewInput {
  readonly deferrals: Deferrals;
  /** Whether a file of the last poll changed before it was read, so that the next has to look again. */
  leftSome = false;
  private readonly signs: WriterSigns;
  private mode: PollMode = 'now';
  /** The splits that the last poll has given to files that had none. */
  private splits = new Set<string>();
  private copies = 0;
  /** Whether any file has given rows, in this run or an earlier one. */
  private hasRead: boolean;

  constructor(
    tree: FileTree,
    private readonly positions: TrackedPositions,
    private readonly context: SourceContext,
    private readonly readContext: ReadContext,
  ) {
    this.deferrals = new Deferrals(tree);
    this.signs = new WriterSigns(context.scheduler);
    this.hasRead = positions.size > 0;
  }

  beginPoll(mode: PollMode, unread: readonly Unread[]): void {
    this.signs.beginPoll(
      mode,
      unread.map(({ file }) => file),
    );
    this.mode = mode;
    this.leftSome = false;
    this.splits = new Set();
    this.copies = 0;
  }

  async *read(unread: readonly Unread[]): AsyncGenerator<FileChunk> {
    const failures: { path: string; error: MillraceError }[] = [];
    for (const each of unread) {
      const file = InputFile.open(each.file.path);
      this.deferrals.delete(each.file);
      try {
        if (file) yield* this.readFile(file, each);
        else this.leftSome = true;
      } catch (error) {
        if (!file || !this.maySetAside(error)) throw error;
        const writer = error instanceof CutShort ? await this.signs.any(file) : undefined;
        this.deferrals.add(file.listed, writer?.until ?? NEVER, writer && error.message);
        if (!writer) failures.push({ path: each.file.path, error });
      } finally {
        await file?.close();
      }
    }
    // A run that can read nothing at all was most likely given the wrong files.
    if (failures.length > 0 && !this.hasRead && !this.context.follows) throw failures[0].error;
    warnOfEach(
      this.context.warn,
      failures,
      ({ path, error }) => [
        `unread ${path}`,
        `${error.message} The query goes on, and tries it again when it changes.`,
      ],
      (count) => ['unread', `${count} more cannot be read, and are set aside too.`],
    );
  }

  /** A drain is final, so it leaves out only files that are no data. Nor does a first run start without a damaged one. */
  private maySetAside(error: unknown): error is MillraceError {
    const { strict, readerState, follows } = this.context;
    if (!hasCode(error, 'UNREADABLE_INPUT') && !hasCode(error, 'LIMIT_EXCEEDED')) return false;
    if (error instanceof NoAddressSpace) return false;
    if (error instanceof UnknownFormat) return !strict;
    if (this.mode === 'final') return false;
    return error instanceof CutShort || (!strict && (readerState !== undefined || (follows && this.hasRead)));
  }

  private async *readFile(file: InputFile, unread: Unread): AsyncGenerator<FileChunk> {
    const start = await this.startOf(file, unread);
    if (!start) return;
    const { split, known } = start;
    const from = known ? await this.resume(file, known) : START;
    const lastLine = await LastLine.of(file, known, this.signs);
    let hasRows = false;
    for await (const chunk of chunksOf({ file, split, from, known, lastLine }, this.readContext)) {
      hasRows ||= chunk.size > 0;
      yield chunk;
    }
    // With no new row group, no part would note the file's new stamp.
    if (known && file.kind === 'parquet' && !hasRows)
      this.positions.set(split, { ...known, path: resolve(file.listed.path), stamp: file.listed.stamp });
    if (known && !file.isUnpacked)
      this.deferrals.pace(file.listed, this.context.scheduler.now() + file.size / PACKED_BYTES_A_MILLI);
    if (file.cutShort) throw file.cutShort;
    this.hasRead ||= hasRows;
    const { waitsFor } = lastLine;
    if (waitsFor) {
      const notice = `${file.listed.path}: its last line has no line break, and ${waitsFor.reason}, so that line is not read yet. It waits for its break, a rotation or ${DRAIN}.`;
      this.deferrals.add(file.listed, waitsFor.until, notice);
    } else if (file.hasUnwrittenEnd && this.signs.isQuiet(file) && !this.signs.openWriter(file))
      this.deferrals.add(file.listed, NEVER);
  }

  /** Undefined if the file has to wait. */
  private async startOf(file: InputFile, unread: Unread): Promise<Start | undefined> {
    const { file: listed, split, replaces } = unread;
    const known = this.positions.get(split ?? '');
    if (file.listed.stamp !== listed.stamp && !(known ? await continues(file, known) : file.listed.id === listed.id)) {
      this.leftSome = true;
      return undefined;
    }
    if (split !== undefined && known)
      return (await isUnedited(file, known, this.readContext)) ? { split, known } : this.replace(file, split);
    if (replaces === undefined || this.splits.has(replaces))
      return (
        (await this.goOnUnderNewName(file, unread)) ??
        ((await this.isStaleTwin(file, unread)) ? undefined : this.startNew(file, unread))
      );
    const old = this.positions.get(replaces) as FilePosition;
    const found = await findRows(file, old, this.readContext);
    if (found) return this.goOn(replaces, { ...found, stamp: old.stamp });
    const sign = await signOfRewrite(file, old, this.readContext, this.signs);
    if (!sign) return this.replace(file, replaces);
    if (sign === 'empty') this.deferrals.add(file.listed, this.signs.isQuiet(file) ? NEVER : 0);
    else {
      const notice = `${file.listed.path} is not read yet: ${sign.reason}. If it stays as it is, it is read as a new file after a quiet hour, or at ${DRAIN}.`;
      this.deferrals.add(file.listed, sign.until, notice);
    }
    return undefined;
  }

  private goOn(split: string, known: FilePosition): Start {
    this.splits.add(split);
    return { split, known };
  }

  private async goOnUnderNewName(file: InputFile, { follows = '' }: Unread): Promise<Start | undefined> {
    const old = this.splits.has(follows) ? undefined : this.positions.get(follows);
    const found = old && (await findRows(file, old, this.readContext));
    return found && found.offset > 0 ? this.goOn(follows, { ...found, renamedAt: file.listed.stamp }) : undefined;
  }

  /** What `gzip -k` left stays no input after its plain file has grown, and then gone or been exported again. */
  private async isStaleTwin(file: InputFile, { plainTwin = '' }: Unread): Promise<boolean> {
    const plain = this.positions.get(plainTwin);
    if (!plain || file.kind !== 'gzip' || !(await isStartOfRows(file, plain, this.readContext))) return false;
    this.deferrals.add(file.listed, NEVER);
    return true;
  }

  private replace(file: InputFile, split: string): Start {
    const { path } = file.listed;
    this.positions.markGone(split, true);
    this.context.warn(
      `replaced ${path}`,
      `${path} no longer holds what was read from it, so it is read from its start as a new file.`,
    );
    return this.newSplit(path);
  }

  private async startNew(file: InputFile, { suspect, repeats }: Unread): Promise<Start | undefined> {
    const { signs } = this;
    const { path } = file.listed;
    const writer = suspect ? ((await signs.recentChange(file)) ?? signs.openWriter(file)) : undefined;
    if (writer && signs.forAnHour(file, writer.reason)) {
      const notice = `${path} is not read yet: it starts as another input file does, and ${writer.reason}, so it may be a rotation that is under way.`;
      this.deferrals.add(file.listed, writer.until, notice);
      return undefined;
    }
    if (repeats !== undefined && ++this.copies <= MOST_NAMED) {
      this.context.warn(
        `copy ${path}`,
        `${path} starts with all that was read from ${repeats}. As both are there, it is a new file, and those rows are read again. To have only its further rows read, let such a file replace the other.`,
      );
    }
    return this.newSplit(path);
  }

  private newSplit(path: string): Start {
    const split = this.positions.freeSplit(basename(path), this.splits);
    this.splits.add(split);
    return { split };
  }

  /** A last line that has grown is read again if it was rejected, or if another file with the whole line took its place. */
  private async resume(file: InputFile, known: FilePosition): Promise<Spot> {
    const { retry, lastLine } = known;
    // An array that was empty may not be the one that has the rows now.
    if (known.rowsAt !== undefined && known.offset === known.rows?.start[0]) return START;
    const again = retry ?? (isSameFile(file.listed, known.stamp) ? undefined : lastLine);
    if (!again) return known;
    const hasGrown = retry
      ? (await file.bytes(known.offset, known.offset + 1)).length > 0
      : await hasGrownMidLine(file, known);
    if (!hasGrown) return known;
    this.context.warn(
      `grown ${file.listed.path}`,
      `${file.listed.path}:${again.line + 1}: this line has grown since it was ${retry ? 'rejected' : 'read'}, so it is read again.`,
    );
    return again;
  }
}
