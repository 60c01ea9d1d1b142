import type { Warn } from '../../contracts/context.js';

/** If one trigger has the same warning for many files, it names only so many of them. */
export const MAX_NAMED_FILES = 10;

export type Warning = Parameters<Warn>;

export function warnOfEach(warn: Warn, warnings: readonly Warning[], describeRest: (count: number) => Warning): void {
  for (const warning of warnings.slice(0, MAX_NAMED_FILES)) warn(...warning);
  if (warnings.length > MAX_NAMED_FILES) warn(...describeRest(warnings.length - MAX_NAMED_FILES));
}
