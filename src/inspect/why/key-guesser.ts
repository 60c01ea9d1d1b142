import { dataFields, namesOf } from '../../columns/batch.js';
import type { Reject } from '../../contracts/context.js';
import type { InputSchema, ResolvedSchema } from '../../contracts/source.js';
import type { KeyFilter } from '../key-filter.js';

const DELIMITERS = [',', ';', '\t', '|'];
const JSON_SCALAR = String.raw`"(?:[^"\\]|\\.)*"|[\w.+-]+(?=\s*[,}])`;

const escapeRegExp = (text: string): string => text.replace(/[\\^$.*+?()[\]{}|/]/g, '\\$&');

function textOf(scalar: string): string {
  try {
    return scalar.startsWith('"') ? JSON.parse(scalar) : scalar;
  } catch {
    return scalar;
  }
}

/**
 * Guesses whether an unreadable row has the key, and gives undefined if in doubt. It looks at the members of JSON, even
 * if that is cut short, or at the cells of a line that has one for each column, or else for the key as a word.
 */
export function createKeyGuesser(
  key: KeyFilter,
  schema: InputSchema,
  resolvedSchema: ResolvedSchema,
): (reject: Reject) => boolean | undefined {
  if (!key.isGiven) return () => true;
  const columns = schema.kind === 'declared' ? schema.key : resolvedSchema.roles.key;
  const parts = key.partsFor(Math.max(1, columns.length));
  if (!parts) return () => undefined;
  const paths = columns.map(
    (name) => (schema.kind === 'declared' && schema.columns.find((column) => column.name === name)?.from[0]) || name,
  );
  const members = paths.map(
    (path) =>
      new RegExp(
        `"(?:${escapeRegExp(path)}|${escapeRegExp(path.replace(/.*\./, ''))})"\\s*:\\s*(${JSON_SCALAR})`,
        'gi',
      ),
  );
  const words = parts.map(
    (part) => new RegExp(`(?<![\\p{L}\\p{N}_.-])${escapeRegExp(part)}(?![\\p{L}\\p{N}_.-])`, 'u'),
  );
  // Only an inferred schema has the input's columns, in their order.
  const addedColumns = new Set(resolvedSchema.fields.map((field) => field.words));
  const names =
    schema.kind === 'declared'
      ? []
      : namesOf(dataFields(resolvedSchema.fields)).filter((name) => !addedColumns.has(name));
  return ({ raw, values }) => {
    const text = raw ?? values ?? '';
    const isJson = /^\s*\{/.test(text);
    if (isJson && columns.length > 0) {
      const found = members.map((member) => Array.from(text.matchAll(member), ([, scalar]) => textOf(scalar)));
      if (found.every((texts) => texts.length > 0)) return found.every((texts, i) => texts.includes(parts[i]));
    }
    const cells = DELIMITERS.map((delimiter) => text.split(delimiter)).find(({ length }) => length === names.length);
    const isCell = (name: string, i: number): boolean =>
      (textOf(cells?.[names.indexOf(name)]?.trim() ?? '') || 'null') === parts[i];
    // Another file may have its columns in another order, so a cell that differs proves nothing.
    if (!isJson && cells && columns.length > 0) return columns.every(isCell) || undefined;
    return words.every((word, i) => parts[i] !== '' && word.test(text)) || undefined;
  };
}
