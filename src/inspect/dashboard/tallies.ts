import { printable } from '../../base/text.js';
import type { Progress } from '../../contracts/progress.js';
import { COUNTS, type Counts, type Levels, STEPS, type StepMillis } from './status.js';

const zeros = <Name extends string>(names: readonly Name[]): Record<Name, number> =>
  Object.fromEntries(names.map((name) => [name, 0])) as Record<Name, number>;

export const noCounts = (): Counts => zeros([...COUNTS, 'batches']);
export const noSteps = (): StepMillis => zeros(STEPS);

export function countRows(counts: Counts, progress: Progress): void {
  for (const name of COUNTS) counts[name] += progress[name] ?? 0;
}

/** The levels of several tasks as one. The watermark is that of the task furthest behind. */
export function combineLevels(all: readonly Levels[]): Levels | null {
  if (all.length === 0) return null;
  const sum = (of: (levels: Levels) => number): number => all.reduce((total, levels) => total + of(levels), 0);
  const watermarks = all.flatMap(({ watermark }) => watermark ?? []);
  const unit = all.find(({ backlog }) => backlog)?.backlog?.unit;
  return {
    heldRows: sum((levels) => levels.heldRows),
    stateRows: sum((levels) => levels.stateRows),
    stateBytes: sum((levels) => levels.stateBytes),
    watermark: watermarks.length > 0 ? Math.min(...watermarks) : null,
    backlog: unit ? { unit, amount: sum(({ backlog }) => backlog?.amount ?? 0) } : null,
  };
}

/** Adds to a list, and drops its oldest beyond `most`. */
export function remember<T>(list: T[], items: readonly T[], most: number): void {
  list.push(...items);
  if (list.length > most) list.splice(0, list.length - most);
}

/** The start of a user's text, as a copy: a slice would keep all of a long line alive. */
export function excerpt(text: string, most: number): string {
  return Buffer.from(printable(text.length > most ? `${text.slice(0, most)}…` : text)).toString();
}
