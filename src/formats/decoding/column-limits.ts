import type { StartError } from '../../base/errors.js';
import { MAX_COLUMNS, MAX_NAME_LENGTH } from '../../base/limits.js';
import { quote } from '../../base/text.js';

/** A limit that columns exceed: the `reason` of a rejected record, and the error of a query that stops for it. */
export interface LimitFault {
  readonly reason: string;
  readonly startError: StartError;
}

function limitFault(excess: string, remedy: string): LimitFault {
  const reason = `${excess}, which is the limit`;
  return { reason, startError: { code: 'LIMIT_EXCEEDED', message: `${reason}. ${remedy}.` } };
}

export const TOO_MANY_COLUMNS = limitFault(
  `there are more than ${MAX_COLUMNS} columns`,
  'Remove those that you do not need',
);

/** Names are limited because each is stored with every batch, and written with every row of JSON. */
export function nameFault(name: string): LimitFault | undefined {
  if (name.length <= MAX_NAME_LENGTH) return undefined;
  const excess = `the column name ${quote(name)} is longer than ${MAX_NAME_LENGTH} characters`;
  return limitFault(excess, 'Shorten it, and run again');
}

/** The error for a file that declares too many columns, or too long a name. */
export function headerError(names: readonly string[], width = names.length): StartError | undefined {
  return (width > MAX_COLUMNS ? TOO_MANY_COLUMNS : names.map(nameFault).find(Boolean))?.startError;
}
