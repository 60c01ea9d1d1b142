// One spelling for each JSON value. Keys in state are stored in it, so a change here would split or merge keys.

import { exactSpelling, exceedsDouble } from '../base/decimals.js';

const LONG_INTEGER = /(?:^|[:,[])-?\d{16}/;
const MAY_BE_ROUNDED = /[\d.]{16}|\d[eE][+-]?\d{3}/;
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;

/** Most long numbers are a double's shortest spelling, which is the quicker test. */
const isRounded = (token: string): boolean =>
  token[0] !== '"' && String(Number(token)) !== token && exceedsDouble(token);

/** Sorts the members of objects. Text with a long integer is left as it is, and so compared as written. */
export function canonicalJson(text: string): string {
  if (LONG_INTEGER.test(text)) return text;
  if (!MAY_BE_ROUNDED.test(text) || !text.match(STRING_OR_NUMBER)?.some(isRounded)) return sorted(text);
  // Numbers that a double would round pass through JSON.parse as strings. A prefix tells them from real strings.
  const marked = text.replace(STRING_OR_NUMBER, (token) =>
    token[0] === '"' ? `"s${token.slice(1)}` : isRounded(token) ? `"n${exactSpelling(token)}"` : token,
  );
  return sorted(marked).replace(STRING_OR_NUMBER, (token) =>
    token[0] !== '"' ? token : token[1] === 's' ? `"${token.slice(2)}` : token.slice(2, -1),
  );
}

function sorted(text: string): string {
  return JSON.stringify(JSON.parse(text), (_, value: unknown) => {
    if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
    return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
  });
}
