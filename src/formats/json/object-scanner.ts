import { ESCAPED, LOOSE, NESTED, OPEN_OBJECT, SPACE, TEXT } from '../constants.js';
import type { CellTable, NameFilter } from '../decoding/cell-table.js';
import { type FieldCells, RARE_CELL_NUMBERS } from '../decoding/field-cells.js';
import { BLOCK_RECORDS, CELL_BYTES, kernel, SEED } from '../decoding/kernel.js';

function takeRareCells(): Int32Array {
  const { wasm } = kernel();
  return new Int32Array(wasm.memory.buffer, wasm.rareCellsAt() >>> 0, RARE_CELL_NUMBERS * wasm.takeRareCount());
}

/** Splits the JSON objects in a table's text into cells. Only one scanner may run at a time, up to its `finish`. */
export class ObjectScanner {
  private readonly capacity: number;
  private readonly addresses = new Map<FieldCells, number>();
  private readonly starts: number;
  /** The first record of the block that is being scanned. */
  private base = 0;
  private hasRare = false;

  /** `cellsOf` gives a field's cells, the number of a rare field, or undefined for a name that is not wanted. */
  constructor(
    private readonly table: CellTable,
    multiline: boolean,
    cellsOf: (name: string, offset: number) => FieldCells | number | undefined,
  ) {
    const { wasm } = kernel();
    this.capacity = Math.min(BLOCK_RECORDS, table.capacity);
    kernel().load(table);
    wasm.beginScan(this.capacity, multiline, SEED);
    this.starts = wasm.allocate(4 * this.capacity);
    const unwanted = wasm.allocate(CELL_BYTES * this.capacity);
    kernel().cellsOf = (start, end) => {
      const cells = cellsOf(this.stringAt(start, end), start);
      if (typeof cells === 'number') {
        this.hasRare = true;
        return 2 * cells + 1;
      }
      return cells && cells !== table.unwanted ? (this.addresses.get(cells) ?? this.allocateCells(cells)) : unwanted;
    };
  }

  /** Returns the offset after the object at `from`, or `~offset` of a fault. Records must come in order. */
  scan(from: number, record: number): number {
    if (record - this.base >= this.capacity) this.flush(record);
    return kernel().wasm.scanObject(from, record - this.base);
  }

  /** Adds records to the table for as long as each line is one object. Returns the offset of the next line. */
  scanLines(from: number, line: number): number {
    const { table } = this;
    const { wasm } = kernel();
    this.flush(table.count);
    const count = wasm.scanLines(from, this.starts, Math.min(this.capacity, table.room));
    if (count > 0) table.acceptLines(new Uint32Array(wasm.memory.buffer, this.starts, count), wasm.stop(), line);
    this.flush(table.count, true);
    return wasm.stop();
  }

  /** Whether the last fault was nesting past the limit. */
  wasTooDeep(): boolean {
    return kernel().wasm.takeTooDeep() === 1;
  }

  /** Copies the records before `end` to the table. With `failed`, the cells of the record `end` are dropped. */
  flush(end: number, failed = false): void {
    const { base, capacity } = this;
    const count = Math.min(capacity, end - base);
    this.base = end;
    if (count === 0 && !failed) return;
    if (this.hasRare) this.table.rare.append(takeRareCells(), base, count);
    for (const [cells, address] of this.addresses) {
      if (count > 0) kernel().copyCellsOut(address, capacity, cells, base, count);
      kernel().zero(address + 8 * capacity, Math.min(capacity, count + 1));
    }
  }

  finish(): void {
    const { table } = this;
    this.flush(table.count);
    kernel().cellsOf = () => 0;
    for (const cells of this.addresses.keys()) {
      const kinds = Buffer.from(cells.kinds.buffer, 0, table.count);
      for (let record = kinds.indexOf(ESCAPED); record >= 0; record = kinds.indexOf(ESCAPED, record))
        this.undoEscapes(cells, record);
    }
    if (this.hasRare) table.rare.rewriteEach(ESCAPED, (cells) => this.undoEscapes(cells, 0));
  }

  private undoEscapes(cells: FieldCells, record: number): void {
    this.table.rewrite(cells, record, TEXT, this.stringAt(cells.starts[record] - 1, cells.ends[record] + 1));
  }

  private allocateCells(cells: FieldCells): number {
    const address = kernel().wasm.allocate(CELL_BYTES * this.capacity);
    kernel().zero(address + 8 * this.capacity, this.capacity);
    this.addresses.set(cells, address);
    return address;
  }

  private stringAt(start: number, end: number): string {
    return JSON.parse(this.table.text.data.toString('utf8', start, end));
  }
}

/** Splits out the members of the objects in `cells`, and of text that is one JSON object. Other cells have none. */
export function splitNested(table: CellTable, cells: FieldCells, wanted: NameFilter): Map<string, FieldCells> {
  const members = new Map<string, FieldCells>();
  const scanner = new ObjectScanner(table, true, (name) => (wanted(name) ? table.column(name, members) : undefined));
  const { data } = table.text;
  for (let record = 0; record < table.count; record++) {
    const kind = cells.kinds[record];
    if (kind !== NESTED && kind !== TEXT && kind !== LOOSE) continue;
    let start = cells.starts[record];
    let end = cells.ends[record];
    while (start < end && data[start] <= SPACE) start++;
    while (start < end && data[end - 1] <= SPACE) end--;
    if (start === end || data[start] !== OPEN_OBJECT || scanner.scan(start, record) === end) continue;
    // The scan of broken text has left some members and perhaps the too-deep flag behind. Both are cleared.
    scanner.flush(record, true);
    scanner.wasTooDeep();
  }
  scanner.finish();
  return members;
}
