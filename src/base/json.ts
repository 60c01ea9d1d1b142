import { MillraceError } from './errors.js';
import { MAX_NESTING } from './limits.js';

export type Json = null | boolean | number | string | readonly Json[] | { readonly [name: string]: Json | undefined };

export function sameJson(a: unknown, b: unknown): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}

/** Like JSON.stringify, but a bigint keeps its digits, and NaN, the infinities and -0 keep their value. */
export function stringifyExactly(
  value: unknown,
  nonFinite: (value: number) => string,
  levels = MAX_NESTING,
): string | undefined {
  if (typeof value === 'bigint') return String(value);
  if (typeof value === 'number') return Number.isFinite(value) ? numberText(value) : nonFinite(value);
  if (typeof value !== 'object' || value === null || hasToJson(value)) return JSON.stringify(value);
  if (levels === 0) {
    throw new MillraceError(
      'LIMIT_EXCEEDED',
      `A JSON value is circular, or nested more than ${MAX_NESTING} deep, which is the limit. Flatten it.`,
    );
  }
  if (Array.isArray(value))
    return `[${Array.from(value, (item) => stringifyExactly(item, nonFinite, levels - 1) ?? 'null').join()}]`;
  const isPlain = Object.getPrototypeOf(value) === Object.prototype || Object.getPrototypeOf(value) === null;
  if (!isPlain && (Symbol.toStringTag in value || Object.keys(value).length === 0)) {
    throw new TypeError(
      `an instance of ${value.constructor?.name} has no form in JSON. Turn it into an array or a plain object.`,
    );
  }
  let members = '';
  for (const [name, member] of Object.entries(value)) {
    const text = stringifyExactly(member, nonFinite, levels - 1);
    if (text !== undefined) members += `${members && ','}${JSON.stringify(name)}:${text}`;
  }
  return `{${members}}`;
}

/** A member called toJSON may also be plain data. */
function hasToJson(value: object): boolean {
  return 'toJSON' in value && typeof value.toJSON === 'function';
}

/** JSON has no NaN or infinity. As strings they stay valid JSON, and read back as numbers. */
export function quoteNonFinite(value: number): string {
  return `"${value}"`;
}

export function numberText(value: number): string {
  return Object.is(value, -0) ? '-0' : String(value);
}

/** Copies an object with some members renamed, in the same order. The static type does not follow. */
export function renameMembers<T extends object>(object: T, names: Readonly<Record<string, string>>): T {
  const renamed = Object.entries(object).map(([name, value]) => [
    Object.hasOwn(names, name) ? names[name] : name,
    value,
  ]);
  return Object.fromEntries(renamed);
}
