import { quote } from '../../base/text.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { cellText } from '../../columns/cell-text.js';
import type { Reject } from '../../contracts/context.js';
import { jsonLine } from '../../formats/json/write.js';
import type { ColumnBinding } from './column-bindings.js';
import { encodeWithBytes } from './values/bytes.js';

// Both limits are far below the sizes at which the server cuts an insert: see settings.ts.
const BLOCK_ROWS = 100_000;
const BLOCK_CHARACTERS = 8 * 2 ** 20;

interface BlockOptions {
  /** The table's name as SQL. */
  readonly table: string;
  readonly bindings: readonly ColumnBinding[];
  readonly reject: (row: Reject) => void;
}

/** Encodes a row as a line of JSONEachRow. A row with a value that its column cannot hold is rejected, and gives ''. */
function lineEncoder(rows: ColumnBatch, { table, bindings, reject }: BlockOptions): (row: number) => string {
  // Without its logical type, a time is always an instant in UTC.
  const cells = bindings.map(({ field }) =>
    cellText({ ...rows.fields[field], logical: undefined }, rows.columns[field]),
  );
  const names = bindings.map(({ name }, i) => `${i === 0 ? '' : ','}${JSON.stringify(name)}:`);
  const valuesOf = jsonLine(rows);
  return (row) => {
    let line = '{';
    for (let i = 0; i < cells.length; i++) {
      const text = cells[i](row);
      const json = text !== null ? bindings[i].convert(text) : bindings[i].nullFault ? undefined : 'null';
      if (json === undefined) {
        const value = text === null ? `null, and ${bindings[i].nullFault}` : `${quote(text)} exactly`;
        const reason = `column ${quote(bindings[i].name)} of ${table} is ${bindings[i].type}, which cannot hold ${value}`;
        reject({ kind: 'refused', reason, origin: rows.originOf?.(row), values: valuesOf(row) });
        return '';
      }
      line += names[i] + json;
    }
    return `${line}}\n`;
  };
}

/** Yields the bodies of the inserts that write `rows`, in order. */
export function* encodeBlocks(rows: ColumnBatch, options: BlockOptions): Generator<Buffer> {
  const lineOf = lineEncoder(rows, options);
  const hasBytes = rows.fields.some(({ logical }) => logical?.kind === 'binary');
  for (let row = 0; row < rows.length; ) {
    const end = Math.min(rows.length, row + BLOCK_ROWS);
    let text = '';
    while (row < end && text.length < BLOCK_CHARACTERS) text += lineOf(row++);
    if (text !== '') yield hasBytes ? encodeWithBytes(text) : Buffer.from(text);
  }
}
