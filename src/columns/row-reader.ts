import { bufferOf } from '../base/bytes.js';
import { keepShape } from '../base/shapes.js';
import { type Bytes, type Column, type ColumnBatch, emptyBatch, type Field, startOf } from './batch.js';
import { countUp } from './reshape.js';

export type AnyRow = Record<string, unknown>;

/** Reads a dictionary's entries as strings. Where entries are shared by rows, each is decoded once. */
export class TextReader {
  private readonly data: Buffer;
  private readonly dictionary: Bytes;
  private readonly decoded: (string | undefined)[];

  constructor(dictionary: Bytes, rows: number) {
    this.data = bufferOf(dictionary.data);
    this.dictionary = dictionary;
    this.decoded = new Array(dictionary.ends.length * 2 > rows ? 0 : dictionary.ends.length).fill(undefined);
  }

  read(code: number): string {
    if (code >= this.decoded.length) return this.decode(code);
    this.decoded[code] ??= this.decode(code);
    return this.decoded[code];
  }

  private decode(code: number): string {
    return this.data.toString('utf8', startOf(this.dictionary, code), this.dictionary.ends[code]);
  }
}

/** An object key in generated code. A literal `"__proto__":` would set the prototype instead. */
function keyLiteral(name: string): string {
  return name === '__proto__' ? '["__proto__"]' : JSON.stringify(name);
}

function valueCode(field: Field, i: number): string {
  const stored = `values${i}[row]`;
  const forms: Partial<Record<Field['type'], string>> = {
    string: `text${i}.read(${stored})`,
    json: `JSON.parse(text${i}.read(${stored}))`,
    boolean: `${stored} === 1`,
  };
  const value = forms[field.type] ?? stored;
  return field.nullable ? `valid${i} !== undefined && valid${i}[row] === 0 ? null : ${value}` : value;
}

type Parts = readonly (Column['values'] | TextReader | undefined)[];
interface Makers {
  row(parts: Parts, row: number): AnyRow;
  rows(parts: Parts, order: Uint32Array, start: number, end: number): AnyRow[];
}
const compiled = new WeakMap<readonly Field[], Makers>();

// Generated, because only an object literal gives every row one shape and one allocation. Names enter as JSON strings.
function compile(fields: readonly Field[]): Makers {
  const names = fields
    .map(
      (_, i) => `const values${i} = parts[${3 * i}], valid${i} = parts[${3 * i + 1}], text${i} = parts[${3 * i + 2}];`,
    )
    .join('\n');
  const literal = `{ ${fields.map((field, i) => `${keyLiteral(field.name)}: ${valueCode(field, i)}`).join(', ')} }`;
  return new Function(`return {
    row(parts, row) { ${names} return ${literal}; },
    rows(parts, order, start, end) {
      ${names}
      const rows = new Array(end - start);
      for (let i = start; i < end; i++) { const row = order[i]; rows[i - start] = ${literal}; }
      return rows;
    },
  };`)();
}

/** Makes row objects on demand. */
export class RowReader {
  private readonly makers: Makers;
  private readonly parts: Parts;

  constructor({ fields, columns, length }: ColumnBatch) {
    this.makers = compiled.get(fields) ?? compile(fields);
    compiled.set(fields, this.makers);
    this.parts = columns.flatMap((column) => [
      column.values,
      column.valid,
      column.kind === 'text' ? new TextReader(column.dictionary, length) : undefined,
    ]);
  }

  row(row: number): AnyRow {
    return this.makers.row(this.parts, row);
  }

  /** The rows `order[start]` to `order[end - 1]`. */
  rows(order: Uint32Array, start: number, end: number): AnyRow[] {
    return this.makers.rows(this.parts, order, start, end);
  }
}

export function toRows(batch: ColumnBatch): AnyRow[] {
  return new RowReader(batch).rows(countUp(batch.length), 0, batch.length);
}

keepShape(new RowReader(emptyBatch([{ name: 'text', type: 'string', nullable: true }])));
