import { MillraceError } from './errors.js';
import { listOf, quote } from './text.js';

/** Case-folds a name, and ignores its padding and the way its accents are encoded. */
export function fold(name: string): string {
  return name.normalize('NFKC').trim().toLowerCase();
}

/** Finds `name` in `names`: exactly, or else as the only one that is equal after `fold`. */
export function matchName(name: string, names: readonly string[]): string | undefined {
  if (names.includes(name)) return name;
  const folded = fold(name);
  const matches = names.filter((other) => fold(other) === folded);
  return matches.length === 1 ? matches[0] : undefined;
}

/** The duplicates in a list, in order. */
export function repeated(names: readonly string[]): string[] {
  return names.filter((name, i) => names.indexOf(name) < i);
}

/** The first of `name`, `name_2`, `name_3`… that is not taken. Suffixes up to `tried` are skipped. */
export function freeName(name: string, taken: ReadonlySet<string>, tried = 1): string {
  let free = name;
  for (let n = tried + 1; taken.has(free); n++) free = `${name}_${n}`;
  return free;
}

/** " Did you mean …?", or nothing where no name is close. */
export function suggest(name: string, names: readonly string[]): string {
  const wanted = fold(name).slice(0, 100);
  const [best] = names
    .map((other) => ({ other, distance: editDistance(wanted, fold(other).slice(0, 100)) }))
    .sort((a, b) => a.distance - b.distance);
  return best && best.distance <= Math.min(wanted.length - 1, Math.max(2, wanted.length / 3))
    ? ` Did you mean ${quote(best.other)}?`
    : '';
}

export function unknownColumn(name: string, names: readonly string[], where: string): MillraceError {
  return new MillraceError(
    'UNKNOWN_COLUMN',
    `${where}: there is no column ${quote(name)}.${suggest(name, names)}\nThe columns are ${listOf(names)}.`,
  );
}

function editDistance(a: string, b: string): number {
  let above = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++)
      row.push(Math.min(above[j] + Number(a[i] !== b[j]), above[j + 1] + 1, row[j] + 1));
    above = row;
  }
  return above[b.length];
}
