// Names and text as SQL. Rows' values never enter a statement: they travel by binary COPY.

import { createHash } from 'node:crypto';

export interface TableName {
  readonly schema: string;
  readonly name: string;
}

/** The server cuts a longer name without an error. */
export const MAX_NAME_BYTES = 63;
const SYSTEM_COLUMNS = ['tableoid', 'xmin', 'cmin', 'xmax', 'cmax', 'ctid'];

export const identifier = (name: string): string => `"${name.replaceAll('"', '""')}"`;

/** With the E, the literal means the same whatever `standard_conforming_strings` is. */
export const literal = (text: string): string => `${text.includes('\\') ? 'E' : ''}'${text.replace(/['\\]/g, '$&$&')}'`;

export const sqlName = ({ schema, name }: TableName): string => `${identifier(schema)}.${identifier(name)}`;

export const digestOf = (text: string, length: number): string =>
  createHash('sha256').update(text, 'utf16le').digest('hex').slice(0, length);

export function isName(name: string): boolean {
  return name !== '' && name.isWellFormed() && !name.includes('\0') && Buffer.byteLength(name) <= MAX_NAME_BYTES;
}

/** The field's own name, or a lasting stand-in for one that no column can have. Input may bring any name. */
export function columnNameFor(field: string): string {
  if (isName(field) && !SYSTEM_COLUMNS.includes(field)) return field;
  const suffix = `_${digestOf(field, 8)}`;
  const start = field.toWellFormed().replaceAll('\0', '');
  const { read } = new TextEncoder().encodeInto(start, new Uint8Array(MAX_NAME_BYTES - suffix.length));
  return start.slice(0, read) + suffix;
}
