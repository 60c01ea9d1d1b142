// What an expression works out, as text that no alias, view or layout changes. State is tied to it, so that an edited
// script cannot read what another expression stored. Checkpoints hold these texts: never change their form.
import { checksum } from '../../base/hash.js';
import type { Expression } from './expression.js';

// Views that use a column twice would double it at each level.
const LONGEST = 120;
const SHOWN = 80;

export function digestOf({ digest, field, constant }: Expression): string {
  // A text may be a secret, such as the salt of a hash.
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
  return text.length > LONGEST ? `${text.slice(0, SHOWN).toWellFormed()}#${checksum(text)}` : text;
}
