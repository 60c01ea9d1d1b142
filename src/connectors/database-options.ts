// What the options of the sinks for databases have in common.

import { MillraceError } from '../base/errors.js';
import { checkText, invalidOption } from '../base/options.js';

/** The error does not repeat the text, which may be a password. */
export function decodeAddressPart(server: string, text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new MillraceError('INVALID_OPTION', `The ${server} address has a % that escapes nothing. Write it as %25.`);
  }
}

/** Splits at the first dot. `parent` is the server's word for what holds tables. */
export function splitTableName(
  option: string,
  table: string,
  parent: string,
): [parent: string | undefined, name: string] {
  checkText(option, table);
  const dot = table.indexOf('.');
  if (dot === 0 || dot === table.length - 1) throw invalidOption(option, table, `'${parent}.table' or 'table'`);
  return dot < 0 ? [undefined, table] : [table.slice(0, dot), table.slice(dot + 1)];
}
