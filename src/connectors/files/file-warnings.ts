import type { Warn } from '../../contracts/context.js';

/** Of the files that one trigger has the same thing to say about, so many get a warning of their own. */
export const MOST_NAMED = 10;

type Warning = Parameters<Warn>;

/** Warns of the first items one by one, and of the number of the others. */
export function warnOfEach<Item>(
  warn: Warn,
  items: readonly Item[],
  describe: (item: Item) => Warning,
  describeRest: (count: number) => Warning,
): void {
  for (const item of items.slice(0, MOST_NAMED)) warn(...describe(item));
  if (items.length > MOST_NAMED) warn(...describeRest(items.length - MOST_NAMED));
}
