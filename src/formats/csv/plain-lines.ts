import type { Cells, CellTable } from '../cells.js';
import { SPACE } from '../constants.js';
import type { CsvSyntax } from '../dialect.js';
import { BLOCK_RECORDS, CELL_BYTES, kernel } from '../kernel.js';

// A call for fewer lines than this costs more than it saves, so so many are then left to the general code.
const [FEW_LINES, LINES_LEFT] = [8, 32];

/** Splits the lines that need no care, which are nearly all, in WebAssembly. */
export class PlainLines {
  private readonly table: CellTable;
  private readonly capacity: number;
  private readonly addresses = new Map<Cells, number>();
  private readonly starts: number;
  private readonly limit: number;
  private resumeAt = 0;

  constructor(table: CellTable, length: number, { delimiter, newline }: CsvSyntax, columns: readonly Cells[]) {
    const { wasm } = kernel();
    this.table = table;
    this.capacity = Math.min(BLOCK_RECORDS, table.capacity);
    // Between spaces, a run of delimiters is one.
    this.limit = delimiter === SPACE || table.isFull ? 0 : table.text.data.subarray(0, length).lastIndexOf(newline) + 1;
    kernel().load(table);
    this.starts = wasm.allocate(4 * (this.capacity + 1));
    for (const cells of new Set(this.limit > 0 ? columns : []))
      this.addresses.set(cells, wasm.allocate(CELL_BYTES * this.capacity));
    const places = wasm.allocate(4 * columns.length);
    kernel().copyIn(
      places,
      Uint32Array.from(columns, (cells) => this.addresses.get(cells) ?? 0),
    );
    wasm.beginCsv(delimiter, newline, this.capacity, places, columns.length);
  }

  /** Adds records to the table, from the line at `from` on. Returns the place of the next line. */
  scan(from: number, line: number): number {
    const { table, capacity } = this;
    const { wasm } = kernel();
    const base = table.count;
    if (base < this.resumeAt || from >= this.limit) return from;
    const count = wasm.scanCsv(from, this.limit, this.starts, Math.min(capacity, table.room));
    if (count < FEW_LINES) this.resumeAt = base + LINES_LEFT;
    const starts = new Uint32Array(wasm.memory.buffer, this.starts, count + 1);
    table.acceptLines(starts.subarray(0, count), starts[count], line);
    for (const [cells, address] of count > 0 ? this.addresses : [])
      kernel().copyCellsOut(address, capacity, cells, base, count);
    return starts[count];
  }
}
