import { SPACE } from '../constants.js';
import type { CellTable } from '../decoding/cell-table.js';
import type { FieldCells } from '../decoding/field-cells.js';
import { BLOCK_RECORDS, CELL_BYTES, kernel } from '../decoding/kernel.js';
import type { CsvSyntax } from '../dialect.js';

// A call that splits fewer than FEW_LINES costs more than it saves, so the next LINES_LEFT go to `FieldScanner`.
const FEW_LINES = 8;
const LINES_LEFT = 32;

/** The fast path of CSV: splits the plain lines, which are nearly all, in WebAssembly. */
export class PlainLines {
  private readonly capacity: number;
  private readonly addresses = new Map<FieldCells, number>();
  private readonly starts: number;
  /** Where the last line that has a line break ends. */
  private readonly linesEnd: number;
  private current: readonly (readonly [cells: FieldCells, address: number])[] = [];
  private limit = 0;
  private resumeAt = 0;

  constructor(
    private readonly table: CellTable,
    length: number,
    private readonly syntax: CsvSyntax,
  ) {
    this.capacity = Math.min(BLOCK_RECORDS, table.capacity);
    // The fast path is off for spaces as the delimiter, since a run of them counts as one.
    this.linesEnd =
      syntax.delimiter === SPACE ? 0 : table.text.data.subarray(0, length).lastIndexOf(syntax.newline) + 1;
    kernel().load(table);
    this.starts = kernel().wasm.allocate(4 * (this.capacity + 1));
  }

  /** Prepares for the lines under one header, which reach up to `end`. */
  begin(columns: readonly FieldCells[], end: number): void {
    const { wasm } = kernel();
    const { addresses, capacity, syntax } = this;
    this.limit = this.table.isFull ? 0 : Math.min(end, this.linesEnd);
    if (this.limit === 0) return;
    this.current = [...new Set(columns)].map((cells) => {
      const address = addresses.get(cells) ?? wasm.allocate(CELL_BYTES * capacity);
      addresses.set(cells, address);
      return [cells, address];
    });
    const addressList = wasm.allocate(4 * columns.length);
    kernel().copyIn(
      addressList,
      Uint32Array.from(columns, (cells) => addresses.get(cells) ?? 0),
    );
    wasm.beginCsv(syntax.delimiter, syntax.newline, capacity, addressList, columns.length);
  }

  /** Adds plain lines to the table, from the offset `from` on. Returns the offset of the next line. */
  scan(from: number, line: number): number {
    const { table, capacity } = this;
    const { wasm } = kernel();
    const base = table.count;
    if (base < this.resumeAt || from >= this.limit) return from;
    const count = wasm.scanCsv(from, this.limit, this.starts, Math.min(capacity, table.room));
    if (count < FEW_LINES) this.resumeAt = base + LINES_LEFT;
    const starts = new Uint32Array(wasm.memory.buffer, this.starts, count + 1);
    table.acceptLines(starts.subarray(0, count), starts[count], line);
    for (const [cells, address] of count > 0 ? this.current : [])
      kernel().copyCellsOut(address, capacity, cells, base, count);
    return starts[count];
  }
}
