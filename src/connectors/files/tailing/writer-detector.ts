import type { SchedulerLike } from 'rxjs';
import { sleep } from '../../../base/rx.js';
import type { PollMode } from '../../../contracts/source.js';
import type { InputFile } from '../chunks/input-file.js';
import { OpenFiles } from './open-files.js';

const QUIET_MILLIS = 1000;
const LONG_QUIET_MILLIS = 3_600_000;
// Buffers, pages and sectors are all multiples of this.
const BLOCK_BYTES = 512;

/** Why a file may be unfinished. If the file does not change, that holds at least until the time `until`. */
export interface WriterSign {
  readonly reason: string;
  readonly until: number;
}

/** Tells whether a writer may still be at work on a file. A drain assumes that none is. */
export class WriterDetector {
  private readonly openFiles = new OpenFiles();
  private mode: PollMode = 'now';
  /** When each stamp was first seen, for files whose modification times run ahead of our clock. */
  private firstSeen = new Map<string, number>();

  constructor(private readonly scheduler: SchedulerLike) {}

  beginPoll(mode: PollMode, stamps: readonly string[]): void {
    const now = this.scheduler.now();
    this.mode = mode;
    this.firstSeen = new Map(stamps.map((stamp) => [stamp, this.firstSeen.get(stamp) ?? now]));
    this.openFiles.invalidate();
  }

  /** A `settled` poll sleeps until the file has been quiet for a second. */
  async recentChange(file: InputFile): Promise<WriterSign | undefined> {
    if (this.mode === 'final') return undefined;
    const wait = this.quietSince(file) + QUIET_MILLIS - this.scheduler.now();
    if (wait > 0 && this.mode === 'settled') await sleep(wait, this.scheduler);
    return (wait > 0 && this.mode === 'now') || file.hasChanged()
      ? { reason: 'it has just changed', until: 0 }
      : undefined;
  }

  openWriter(file: InputFile): WriterSign | undefined {
    const now = this.scheduler.now();
    const isOpen = this.mode !== 'final' && this.openFiles.hasWriter(file.stat, now);
    return isOpen ? { reason: 'a process has it open for writing', until: now + QUIET_MILLIS } : undefined;
  }

  async anySign(file: InputFile): Promise<WriterSign | undefined> {
    return (await this.recentChange(file)) ?? this.unfinishedEnd(file) ?? this.openWriter(file);
  }

  /** A sign that holds until the file has been quiet for an hour. */
  forAnHour(file: InputFile, reason: string): WriterSign | undefined {
    const until = this.quietSince(file) + LONG_QUIET_MILLIS;
    return this.mode !== 'final' && this.scheduler.now() < until ? { reason, until } : undefined;
  }

  untilChanged(reason: string): WriterSign | undefined {
    return this.mode === 'final' ? undefined : { reason, until: Number.POSITIVE_INFINITY };
  }

  isQuiet(file: InputFile): boolean {
    return this.scheduler.now() >= this.quietSince(file) + QUIET_MILLIS;
  }

  /** A gzip file's size says nothing, since its trailer tells whether it is whole. */
  private unfinishedEnd(file: InputFile): WriterSign | undefined {
    if (file.hasUnwrittenEnd) return this.forAnHour(file, 'it ends in NUL characters');
    const endsBlock = file.kind !== 'gzip' && file.size % BLOCK_BYTES === 0;
    return endsBlock ? this.forAnHour(file, `its size is a multiple of ${BLOCK_BYTES}`) : undefined;
  }

  private quietSince({ stat: { changedAt, stamp } }: InputFile): number {
    return Math.min(changedAt, this.firstSeen.get(stamp) ?? this.scheduler.now());
  }
}
