import { isAscii } from 'node:buffer';
import { bufferOf } from '../base/bytes.js';
import { keepHiddenClass } from '../base/hidden-classes.js';
import { type Bytes, type Column, type ColumnBatch, emptyBatch, type Field, startOf } from './batch.js';
import { rowNumbers } from './reshape.js';

export type AnyRow = Record<string, unknown>;

// A string that is cut from a longer one keeps that alive, so the longer ones are small.
const STRETCH_BITS = 5;
const STRETCH_BYTES = 4096;

/** Reads a dictionary's entries as strings. Where entries are shared by rows, each is decoded once. */
export class TextReader {
  private readonly data: Buffer;
  private readonly decoded: (string | undefined)[];
  /** Of ASCII, neighbouring entries are decoded together: cutting a string costs far less than a call into native code. */
  private readonly stretches: (string | undefined)[];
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
      length <= 4 * rows && this.data.length * 2 ** STRETCH_BITS <= STRETCH_BYTES * length && isAscii(this.data);
    this.stretches = new Array(isDense ? (length >>> STRETCH_BITS) + 1 : 0).fill(undefined);
  }

  read(code: number): string {
    if (code === this.lastCode) return this.last;
    if (code < this.decoded.length) this.decoded[code] ??= this.decode(code);
    this.last = code < this.decoded.length ? (this.decoded[code] as string) : this.decode(code);
    this.lastCode = code;
    return this.last;
  }

  private decode(code: number): string {
    const { data, dictionary, stretches } = this;
    if (stretches.length === 0) return data.toString('utf8', startOf(dictionary, code), dictionary.ends[code]);
    const stretch = code >>> STRETCH_BITS;
    const base = startOf(dictionary, stretch << STRETCH_BITS);
    stretches[stretch] ??= data.toString(
      'latin1',
      base,
      dictionary.ends[Math.min(dictionary.ends.length, (stretch + 1) << STRETCH_BITS) - 1],
    );
    return stretches[stretch].slice(startOf(dictionary, code) - base, dictionary.ends[code] - base);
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
  private readonly fields: readonly Field[];

  constructor({ fields, columns, length }: ColumnBatch) {
    this.makers = compiled.get(fields) ?? compile(fields);
    compiled.set(fields, this.makers);
    this.fields = fields;
    this.parts = columns.flatMap((column) => [
      column.values,
      column.valid,
      column.kind === 'text' ? new TextReader(column.dictionary, length) : undefined,
    ]);
  }

  row(row: number): AnyRow {
    return this.makers.row(this.parts, row);
  }

  /** Undefined unless the column holds strings, and no null. */
  stringsOf(name: string): ((row: number) => string) | undefined {
    const index = this.fields.findIndex((field) => field.name === name && field.type === 'string');
    const [codes, valid, text] = this.parts.slice(3 * index) as [Uint32Array, Uint8Array | undefined, TextReader];
    return index < 0 || valid ? undefined : (row) => text.read(codes[row]);
  }

  /** The rows `order[start]` to `order[end - 1]`. */
  rows(order: Uint32Array, start: number, end: number): AnyRow[] {
    return this.makers.rows(this.parts, order, start, end);
  }
}

export function toRows(batch: ColumnBatch): AnyRow[] {
  return new RowReader(batch).rows(rowNumbers(batch.length), 0, batch.length);
}

keepHiddenClass(new RowReader(emptyBatch([{ name: 'text', type: 'string', nullable: true }])));
