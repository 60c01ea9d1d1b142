import { isAscii } from 'node:buffer';
import { bufferOf } from '../base/bytes.js';
import { keepHiddenClass } from '../base/hidden-classes.js';
import { type Bytes, type Column, type ColumnBatch, emptyBatch, type Field, startOf } from './batch.js';
import { rowNumbers } from './reshape.js';

export type AnyRow = Record<string, unknown>;

// A substring keeps its parent string alive, so chunks are small.
const CHUNK_BITS = 5;
const CHUNK_BYTES = 4096;

/** Reads a dictionary's entries as strings. Where entries are shared by rows, each is decoded once. */
export class TextReader {
  private readonly data: Buffer;
  private readonly decoded: (string | undefined)[];
  /** ASCII entries are decoded a chunk at a time, since a substring costs far less than a native call. */
  private readonly chunks: (string | undefined)[];
  private lastCode = -1;
  private last = '';

  constructor(
    private readonly dictionary: Bytes,
    rows: number,
  ) {
    const { length } = dictionary.ends;
    this.data = bufferOf(dictionary.data);
    this.decoded = new Array(length * 2 > rows ? 0 : length).fill(undefined);
    const isDense =
      length <= 4 * rows && this.data.length * 2 ** CHUNK_BITS <= CHUNK_BYTES * length && isAscii(this.data);
    this.chunks = new Array(isDense ? (length >>> CHUNK_BITS) + 1 : 0).fill(undefined);
  }

  read(code: number): string {
    if (code === this.lastCode) return this.last;
    if (code < this.decoded.length) this.decoded[code] ??= this.decode(code);
    this.last = code < this.decoded.length ? (this.decoded[code] as string) : this.decode(code);
    this.lastCode = code;
    return this.last;
  }

  private decode(code: number): string {
    const { data, dictionary, chunks } = this;
    if (chunks.length === 0) return data.toString('utf8', startOf(dictionary, code), dictionary.ends[code]);
    const chunk = code >>> CHUNK_BITS;
    const base = startOf(dictionary, chunk << CHUNK_BITS);
    chunks[chunk] ??= data.toString(
      'latin1',
      base,
      dictionary.ends[Math.min(dictionary.ends.length, (chunk + 1) << CHUNK_BITS) - 1],
    );
    return chunks[chunk].slice(startOf(dictionary, code) - base, dictionary.ends[code] - base);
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

type Inputs = readonly (Column['values'] | TextReader | undefined)[];
interface RowFactory {
  row(inputs: Inputs, row: number): AnyRow;
  rows(inputs: Inputs, order: Uint32Array, start: number, end: number): AnyRow[];
}
const compiled = new WeakMap<readonly Field[], RowFactory>();

// The code is generated, since only an object literal gives every row one hidden class and one allocation. Names enter
// it as JSON strings, so none can become code.
function compile(fields: readonly Field[]): RowFactory {
  const declare = (_: Field, i: number): string =>
    `const values${i} = inputs[${3 * i}], valid${i} = inputs[${3 * i + 1}], text${i} = inputs[${3 * i + 2}];`;
  const names = fields.map(declare).join('\n');
  const literal = `{ ${fields.map((field, i) => `${keyLiteral(field.name)}: ${valueCode(field, i)}`).join(', ')} }`;
  return new Function(`return {
    row(inputs, row) { ${names} return ${literal}; },
    rows(inputs, order, start, end) {
      ${names}
      const rows = new Array(end - start);
      for (let i = start; i < end; i++) { const row = order[i]; rows[i - start] = ${literal}; }
      return rows;
    },
  };`)();
}

/** Makes row objects on demand. */
export class RowReader {
  private readonly factory: RowFactory;
  private readonly inputs: Inputs;
  private readonly fields: readonly Field[];

  constructor({ fields, columns, length }: ColumnBatch) {
    this.factory = compiled.get(fields) ?? compile(fields);
    compiled.set(fields, this.factory);
    this.fields = fields;
    this.inputs = columns.flatMap((column) => [
      column.values,
      column.valid,
      column.kind === 'text' ? new TextReader(column.dictionary, length) : undefined,
    ]);
  }

  row(row: number): AnyRow {
    return this.factory.row(this.inputs, row);
  }

  /** A reader of one column. Undefined unless the column holds strings and no null. */
  stringsOf(name: string): ((row: number) => string) | undefined {
    const index = this.fields.findIndex((field) => field.name === name && field.type === 'string');
    const [codes, valid, text] = this.inputs.slice(3 * index) as [Uint32Array, Uint8Array | undefined, TextReader];
    return index < 0 || valid ? undefined : (row) => text.read(codes[row]);
  }

  /** The rows `order[start]` to `order[end - 1]`. */
  rows(order: Uint32Array, start: number, end: number): AnyRow[] {
    return this.factory.rows(this.inputs, order, start, end);
  }
}

export function toRows(batch: ColumnBatch): AnyRow[] {
  return new RowReader(batch).rows(rowNumbers(batch.length), 0, batch.length);
}

keepHiddenClass(new RowReader(emptyBatch([{ name: 'text', type: 'string', nullable: true }])));
