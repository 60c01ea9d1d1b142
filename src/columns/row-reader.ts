import { bufferOf } from '../base/bytes.js';
import { type Bytes, type Column, type ColumnBatch, type Field, startOf } from './batch.js';

export type AnyRow = Record<string, unknown>;

/** Reads a dictionary's entries as strings. Where entries are shared by rows, each is decoded once. */
export function textReader(dictionary: Bytes, rows: number): (code: number) => string {
  const data = bufferOf(dictionary.data);
  const decode = (code: number): string => data.toString('utf8', startOf(dictionary, code), dictionary.ends[code]);
  if (dictionary.ends.length * 2 > rows) return decode;
  const decoded = new Array<string | undefined>(dictionary.ends.length).fill(undefined);
  return (code) => {
    decoded[code] ??= decode(code);
    return decoded[code];
  };
}

/** An object key in generated code. A literal `"__proto__":` would set the prototype instead. */
export function keyLiteral(name: string): string {
  return name === '__proto__' ? '["__proto__"]' : JSON.stringify(name);
}

function valueCode(field: Field, i: number): string {
  const stored = `values${i}[row]`;
  const forms: Partial<Record<Field['type'], string>> = {
    string: `text${i}(${stored})`,
    json: `JSON.parse(text${i}(${stored}))`,
    boolean: `${stored} === 1`,
  };
  const value = forms[field.type] ?? stored;
  return field.nullable ? `valid${i} !== undefined && valid${i}[row] === 0 ? null : ${value}` : value;
}

export interface RowReader {
  row(row: number): AnyRow;
  /** The rows `order[start]` to `order[end - 1]`. */
  rows(order: Uint32Array, start: number, end: number): AnyRow[];
}

type Binder = (columns: readonly Column[], texts: readonly unknown[]) => RowReader;
const binders = new WeakMap<readonly Field[], Binder>();

// Generated, because only an object literal gives every row one shape and one allocation. Names enter as JSON strings.
function compile(fields: readonly Field[]): Binder {
  const names = fields.map(
    (_, i) => `const values${i} = columns[${i}].values, valid${i} = columns[${i}].valid, text${i} = texts[${i}];`,
  );
  const literal = `{ ${fields.map((field, i) => `${keyLiteral(field.name)}: ${valueCode(field, i)}`).join(', ')} }`;
  const body = `${names.join('\n')}
    return {
      row(row) { return ${literal}; },
      rows(order, start, end) {
        const rows = new Array(end - start);
        for (let i = start; i < end; i++) { const row = order[i]; rows[i - start] = ${literal}; }
        return rows;
      },
    };`;
  return new Function('columns', 'texts', body) as Binder;
}

/** Makes row objects on demand. */
export function rowReader(batch: ColumnBatch): RowReader {
  const bind = binders.get(batch.fields) ?? compile(batch.fields);
  binders.set(batch.fields, bind);
  const texts = batch.columns.map((column) => column.kind === 'text' && textReader(column.dictionary, batch.length));
  return bind(batch.columns, texts);
}

export function toRows(batch: ColumnBatch): AnyRow[] {
  const reader = rowReader(batch);
  return Array.from({ length: batch.length }, (_, row) => reader.row(row));
}
