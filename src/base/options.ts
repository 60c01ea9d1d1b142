import { schemeOf } from './addresses.js';
import { MillraceError } from './errors.js';
import { suggest } from './names.js';
import { describe, listOf, quote } from './text.js';

export function invalidOption(option: string, value: unknown, expected: string): MillraceError {
  return new MillraceError('INVALID_OPTION', `${option} must be ${expected}, but is ${outline(value)}.`);
}

/** Describes a value without its secrets. A misplaced argument may be a connector's options or its address. */
function outline(value: unknown, isNested = false): string {
  if (typeof value === 'string') {
    const scheme = schemeOf(value);
    if (scheme) return `an address with ${scheme}://`;
    return value.includes('@') && value.includes(':') ? 'an address' : quote(value);
  }
  if (typeof value !== 'object' || value === null || value instanceof Date) return describe(value);
  if (Array.isArray(value)) {
    if (isNested) return 'an array';
    const items = value.slice(0, 5).map((item) => outline(item, true));
    return `[${items.join(', ')}${value.length > 5 ? ', …' : ''}]`;
  }
  const { name = 'Object' } = Object.getPrototypeOf(value)?.constructor ?? {};
  if (name !== 'Object') return `an object of the class ${quote(String(name))}`;
  const keys = Object.keys(value);
  return keys.length > 0 ? `an object with ${listOf(keys)}` : 'an empty object';
}

/** Refuses unknown options. In JavaScript, a misspelt one would otherwise change a result in silence. */
export function checkOptions(owner: string, options: object, known: readonly string[]): void {
  if (typeof options !== 'object' || options === null)
    throw invalidOption(`The options of ${owner}`, options, 'an object');
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || known.includes(name)) continue;
    throw new MillraceError(
      'INVALID_OPTION',
      `${owner} has no option ${quote(name)}.${suggest(name, known)} Its options are ${listOf(known)}.`,
    );
  }
}

export function checkChoice<T extends string>(option: string, value: unknown, choices: readonly T[]): T | undefined {
  const choice = choices.find((candidate) => candidate === value);
  if (value !== undefined && choice === undefined) throw invalidOption(option, value, `one of ${listOf(choices)}`);
  return choice;
}

export function checkCount(option: string, value: number | undefined, min: number): void {
  if (value !== undefined && !(Number.isSafeInteger(value) && value >= min)) {
    throw invalidOption(option, value, `a whole number of at least ${min}`);
  }
}

export function checkText(option: string, value: unknown): void {
  if (typeof value !== 'string' || value === '') throw invalidOption(option, value, 'text that is not empty');
}

export function checkBoolean(option: string, value: unknown): void {
  if (value !== undefined && typeof value !== 'boolean') throw invalidOption(option, value, 'true or false');
}

export function checkFunction(option: string, value: unknown): void {
  if (typeof value !== 'function') throw invalidOption(option, value, 'a function');
}

export function toList<T>(value: T | readonly T[] | undefined): readonly T[] {
  if (value === undefined) return [];
  return Array.isArray(value) ? value : [value as T];
}
