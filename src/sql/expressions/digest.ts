// A digest, as in Calcite, is an expression as text that no alias, view or whitespace changes. State is tied to it, so
// an edited script cannot read what another expression stored. Checkpoints hold digests: never change their form.
import { checksum } from '../../base/hash.js';
import type { Expression } from './expression.js';

// A long digest is cut and hashed, or views that use a column twice would double its length at each level.
const MAX_LENGTH = 120;
const PREFIX_LENGTH = 80;

export function digestOf({ digest, field, constant }: Expression): string {
  // A string literal is hashed, since it may be a secret such as a salt.
  return digest ?? field ?? (typeof constant === 'string' ? `'#${checksum(constant).slice(0, 8)}'` : String(constant));
}

export function digestsOf(expressions: readonly Expression[]): string {
  return expressions.map(digestOf).join(', ');
}

export function digestOfCall(name: string, args: readonly Expression[], ...more: readonly (string | false)[]): string {
  const text =
    args.length === 2 && /^\W+$/.test(name)
      ? `(${[args.map(digestOf).join(` ${name} `), ...more].filter(Boolean).join(' ')})`
      : `${name}(${[digestsOf(args), ...more].filter(Boolean).join(' ')})`;
  return text.length > MAX_LENGTH ? `${text.slice(0, PREFIX_LENGTH).toWellFormed()}#${checksum(text)}` : text;
}
