import type { TableName } from './options.js';

/** The source of a regular expression that captures a name, bare or in backquotes. */
export const NAME_PATTERN: string = /(`(?:\\.|[^`\\])*`|\w+)/.source;
const ESCAPES: Record<string, string> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', 0: '\0' };

export function identifier(name: string): string {
  return `\`${name.replace(/[\\`]/g, '\\$&')}\``;
}

export function literal(text: string): string {
  return `'${text.replace(/[\\']/g, '\\$&')}'`;
}

/** The reverse of `identifier` and `literal`. A bare name is returned as it is. */
export function unquote(text: string): string {
  return /^['`]/.test(text) ? text.slice(1, -1).replace(/\\(.)/gs, (_, char: string) => ESCAPES[char] ?? char) : text;
}

export function sqlName({ database, name }: TableName): string {
  return database === undefined ? identifier(name) : `${identifier(database)}.${identifier(name)}`;
}
