import type { ServerResponse } from 'node:http';
import type { SchedulerLike, Subscription } from 'rxjs';
import { timer } from '../../base/rx.js';
import type { Recorder } from './recorder.js';

const INTERVAL_MILLIS = 1000;

/** Sends each open page the status as a line of JSON, every second. A page that polled would miss how the query ends. */
export class StatusFeed {
  private readonly pages = new Set<ServerResponse>();
  private ticks: Subscription | undefined;

  constructor(
    private readonly recorder: Recorder,
    private readonly scheduler: SchedulerLike,
  ) {}

  add(page: ServerResponse): void {
    this.pages.add(page);
    this.ticks ??= timer(INTERVAL_MILLIS, INTERVAL_MILLIS, this.scheduler).subscribe(() => this.tick());
    page.on('close', () => {
      this.pages.delete(page);
      if (this.pages.size > 0) return;
      this.ticks?.unsubscribe();
      this.ticks = undefined;
    });
    page.write(this.line());
  }

  /** Resolves once every page has been sent the last status, or has left. */
  async end(): Promise<void> {
    this.ticks?.unsubscribe();
    const line = this.line();
    await Promise.all(Array.from(this.pages, (page) => new Promise((resolve) => page.on('close', resolve).end(line))));
  }

  private tick(): void {
    const line = this.line();
    // A page that has stopped reading misses lines, so that none pile up in memory.
    for (const page of this.pages) if (!page.writableNeedDrain) page.write(line);
  }

  private line(): string {
    return `${JSON.stringify(this.recorder.status())}\n`;
  }
}
