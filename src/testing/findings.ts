import { printable } from '../base/text.js';

/** A promise that a run has broken. */
export class Finding extends Error {
  /** Whether the job itself gave another answer, as opposed to the engine losing or repeating one. */
  readonly isOfTheJob: boolean;
  /** What happened up to it. */
  story: readonly string[] = [];

  constructor(message: string, { isOfTheJob = false, cause }: { isOfTheJob?: boolean; cause?: unknown } = {}) {
    super(message, { cause });
    this.isOfTheJob = isOfTheJob;
  }
}

/** Timers that set the next one have more time to catch up on than a test can wait for. */
export class Runaway extends Finding {
  constructor(batchId: number) {
    super(`In batch ${batchId}, a key's timers went on setting others that were already due.`, { isOfTheJob: true });
  }
}

const MOST_SHOWN = 8;

export function showLines(lines: readonly string[]): string {
  const shown = lines
    .slice(0, MOST_SHOWN)
    .map((line) => printable(line.length > 300 ? `${line.slice(0, 300)}…` : line));
  return shown.join(' ') + (lines.length > MOST_SHOWN ? ` and ${lines.length - MOST_SHOWN} more` : '') || 'nothing';
}

/** The lines of `lines` that `others` has fewer of. */
export function surplus(lines: readonly string[], others: readonly string[]): string[] {
  const counts = new Map<string, number>();
  for (const line of others) counts.set(line, (counts.get(line) ?? 0) + 1);
  return lines.filter((line) => {
    const left = counts.get(line) ?? 0;
    counts.set(line, left - 1);
    return left <= 0;
  });
}
