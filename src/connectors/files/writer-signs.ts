import type { SchedulerLike } from 'rxjs';
import { sleep } from '../../base/rx.js';
import type { PollMode } from '../../contracts/source.js';
import type { InputFile } from './input-file.js';
import type { Listed } from './listing.js';
import { OpenFiles } from './open-files.js';

const QUIET_MILLIS = 1000;
const LONG_QUIET_MILLIS = 3_600_000;
// Buffers, pages and sectors are all multiples of this.
const BLOCK_BYTES = 512;

/** Why a file may not be finished. If the file stays as it is, that holds at least until the time `until`. */
export interface Sign {
  readonly reason: string;
  readonly until: number;
}

/** Tells whether a writer may still be at work on a file. At a drain none is. */
export class WriterSigns {
  private readonly openFiles = new OpenFiles();
  private mode: PollMode = 'now';
  /** When each stamp was first seen, for files whose own clock runs ahead of ours. */
  private firstSeen = new Map<string, number>();

  constructor(private readonly scheduler: SchedulerLike) {}

  beginPoll(mode: PollMode, unread: readonly Listed[]): void {
    const now = this.scheduler.now();
    this.mode = mode;
    this.firstSeen = new Map(unread.map(({ stamp }) => [stamp, this.firstSeen.get(stamp) ?? now]));
    this.openFiles.forget();
  }

  /** A poll that may wait sleeps until the quiet second is over. */
  async recentChange(file: InputFile): Promise<Sign | undefined> {
    if (this.mode === 'final') return undefined;
    const wait = this.quietSince(file) + QUIET_MILLIS - this.scheduler.now();
    if (wait > 0 && this.mode === 'settled') await sleep(wait, this.scheduler);
    return (wait > 0 && this.mode === 'now') || file.hasChanged()
      ? { reason: 'it has just changed', until: 0 }
      : undefined;
  }

  openWriter(file: InputFile): Sign | undefined {
    const now = this.scheduler.now();
    const isOpen = this.mode !== 'final' && this.openFiles.hasWriter(file.listed, now);
    return isOpen ? { reason: 'a process has it open for writing', until: now + QUIET_MILLIS } : undefined;
  }

  /** What the end of the file shows. A gzip file's size says nothing, since its trailer tells whether it is whole. */
  unfinishedEnd(file: InputFile): Sign | undefined {
    if (file.hasUnwrittenEnd) return this.forAnHour(file, 'it ends in NUL characters');
    const endsBlock = file.kind !== 'gzip' && file.size % BLOCK_BYTES === 0;
    return endsBlock ? this.forAnHour(file, `its size is a multiple of ${BLOCK_BYTES}`) : undefined;
  }

  /** Any of the signs that a file has by itself. */
  async any(file: InputFile): Promise<Sign | undefined> {
    return (await this.recentChange(file)) ?? this.unfinishedEnd(file) ?? this.openWriter(file);
  }

  /** A sign that holds until the file has been quiet for an hour. */
  forAnHour(file: InputFile, reason: string): Sign | undefined {
    const until = this.quietSince(file) + LONG_QUIET_MILLIS;
    return this.mode !== 'final' && this.scheduler.now() < until ? { reason, until } : undefined;
  }

  /** A sign that holds until the file changes. */
  untilChanged(reason: string): Sign | undefined {
    return this.mode === 'final' ? undefined : { reason, until: Number.POSITIVE_INFINITY };
  }

  isQuiet(file: InputFile): boolean {
    return this.scheduler.now() >= this.quietSince(file) + QUIET_MILLIS;
  }

  private quietSince({ listed: { changedAt, stamp } }: InputFile): number {
    return Math.min(changedAt, this.firstSeen.get(stamp) ?? this.scheduler.now());
  }
}
