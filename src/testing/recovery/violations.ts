import { printable } from '../../base/text.js';

/** A guarantee that a run has broken. */
export class Violation extends Error {
  /** Whether the job gave another answer, as opposed to the engine losing or repeating one. */
  readonly blamesJob: boolean;
  /** What happened before the violation. */
  events: readonly string[] = [];

  constructor(message: string, { blamesJob = false, cause }: { blamesJob?: boolean; cause?: unknown } = {}) {
    super(message, { cause });
    this.blamesJob = blamesJob;
  }
}

/** Timers that each set the next have more time to catch up on than a test can wait for. */
export class RunawayTimers extends Violation {
  constructor(batchId: number) {
    super(`In batch ${batchId}, a key's timers went on setting others that were already due.`, { blamesJob: true });
  }
}

const MAX_SHOWN = 8;

export function showLines(lines: readonly string[]): string {
  const shown = lines.slice(0, MAX_SHOWN).map((line) => printable(line.length > 300 ? `${line.slice(0, 300)}…` : line));
  return shown.join(' ') + (lines.length > MAX_SHOWN ? ` and ${lines.length - MAX_SHOWN} more` : '') || 'nothing';
}

/** The multiset difference of `lines` and `others`. */
export function surplus(lines: readonly string[], others: readonly string[]): string[] {
  const counts = new Map<string, number>();
  for (const line of others) counts.set(line, (counts.get(line) ?? 0) + 1);
  return lines.filter((line) => {
    const left = counts.get(line) ?? 0;
    counts.set(line, left - 1);
    return left <= 0;
  });
}
