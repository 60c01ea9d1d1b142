import { inspect } from 'node:util';

// Control characters drive a terminal, and marks of direction and line separators disguise what it shows.
const UNPRINTABLE = /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu;
const MAX_REPLACE_LENGTH = 1 << 16;

export function printable(text: string): string {
  // A replacement first lists all its matches, which for millions of them would exhaust the heap.
  if (text.length > MAX_REPLACE_LENGTH)
    return printable(text.slice(0, text.length >> 1)) + printable(text.slice(text.length >> 1));
  return text.replace(UNPRINTABLE, (char) => {
    if (char === '\n') return '\\n';
    return char === '\t' ? '\\t' : `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  });
}

export function printableLines(text: string): string {
  return text.split('\n').map(printable).join('\n');
}

/** A user's text inside a message: quoted, short and harmless. */
export function quote(text: string): string {
  return `"${printable(text.length > 100 ? `${text.slice(0, 100)}…` : text)}"`;
}

export function describe(value: unknown): string {
  if (typeof value === 'string') return quote(value);
  return printable(inspect(value, { depth: 1, breakLength: Infinity, maxArrayLength: 5, maxStringLength: 60 }));
}

export function listOf(names: readonly string[]): string {
  const shown = names.slice(0, 80).map(quote).join(', ');
  return names.length > 80 ? `${shown} and ${names.length - 80} more` : shown || 'none';
}

/** Written by hand because toLocaleString loads ICU, which costs more than a small run. */
export function withCommas(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ',');
}

export function plural(count: number, noun: string, nouns = `${noun}s`): string {
  return `${withCommas(count)} ${count === 1 ? noun : nouns}`;
}
