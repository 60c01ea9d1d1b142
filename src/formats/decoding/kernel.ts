import { bufferOf, copyInto } from '../../base/bytes.js';
import { requireModule } from '../../base/lazy.js';
import { type Bytes, NO_BYTES } from '../../columns/batch.js';
import { explainNoAddresses } from './address-space.js';
import type { CellTable } from './cell-table.js';
import type { FieldCells } from './field-cells.js';

/** What wasm/index.ts exports. Addresses are valid until the next `rewind`. */
interface WasmExports {
  readonly memory: { readonly buffer: ArrayBuffer };
  reserveText(length: number): number;
  rewind(): void;
  allocate(size: number): number;
  beginScan(records: number, multiline: boolean, random: number): void;
  scanObject(from: number, record: number): number;
  scanLines(from: number, starts: number, maxRecords: number): number;
  beginCsv(delimiter: number, newline: number, records: number, cells: number, count: number): void;
  scanCsv(from: number, limit: number, starts: number, maxRecords: number): number;
  copyCells(cells: number, count: number, codes: number, data: number, bounds: number): number;
  findVarying(values: number, count: number, width: number, varying: number): void;
  packVarying(values: number, count: number, width: number, varying: number, packed: number): number;
  stop(): number;
  rareCellsAt(): number;
  takeRareCount(): number;
  takeTooDeep(): number;
  isValid(length: number): number;
  readPlainNumbers(cells: number, count: number, values: number, decimalMark: number): number;
  readIsoTimes(cells: number, count: number, values: number, local: number): number;
  internCells(
    cells: number,
    count: number,
    codes: number,
    data: number,
    bounds: number,
    initial: number,
    random: number,
  ): number;
}

declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object, imports: object) => { exports: WasmExports };
};

// The seed of the hash tables is random, so that no input can be prepared to collide. No result depends on it.
export const SEED: number = (Math.random() * 2 ** 32) >>> 0;
export const CELL_BYTES = 9;
// Records are scanned in blocks that fit the CPU's cache, and then copied out.
export const BLOCK_RECORDS = 4096;

/** The WebAssembly side of decoding. Copying input in and results out costs little beside the work. */
class Kernel {
  readonly wasm: WasmExports;
  /** Tells the running JSON scanner where the cells of a field go. `ObjectScanner` sets it. */
  cellsOf: (start: number, end: number) => number = () => 0;
  /** The table whose text is in WebAssembly's memory, and the length that the text had. */
  private loaded: { readonly id: number; readonly length: number } | undefined;

  constructor() {
    const module = new WebAssembly.Module(Buffer.from(requireModule('#kernel'), 'base64'));
    this.wasm = new WebAssembly.Instance(module, {
      'json-objects': { cellsOf: (start: number, end: number) => this.cellsOf(start, end) },
    }).exports;
  }

  /** A view of the memory. It is made anew each time, since growing the memory detaches old views. */
  bytes(address: number, length: number): Uint8Array {
    return new Uint8Array(this.wasm.memory.buffer, address >>> 0, length);
  }

  zero(address: number, length: number): void {
    this.bytes(address, length).fill(0);
  }

  copyOut(address: number, target: ArrayBufferView): void {
    const bytes = this.bytes(address, target.byteLength);
    if (target.buffer instanceof SharedArrayBuffer) copyInto(bufferOf(target), 0, bytes);
    else new Uint8Array(target.buffer, target.byteOffset, target.byteLength).set(bytes);
  }

  copyIn(address: number, source: ArrayBufferView): void {
    this.bytes(address, source.byteLength).set(new Uint8Array(source.buffer, source.byteOffset, source.byteLength));
  }

  /** Copies the table's text in unless it is there already, and frees all other memory. */
  load({ id, text }: CellTable): void {
    // From shared memory `set` copies a word at a time, and `fill` at full speed.
    if (this.loaded?.id !== id || this.loaded.length !== text.length)
      bufferOf(this.bytes(this.wasm.reserveText(text.length), text.length)).fill(text.written());
    this.loaded = { id, length: text.length };
    this.wasm.rewind();
  }

  /** Like `load`, for any bytes. Returns their address. */
  loadBytes(bytes: Uint8Array): number {
    const address = this.wasm.reserveText(bytes.length);
    this.loaded = undefined;
    this.copyIn(address, bytes);
    return address;
  }

  isJson(text: string): boolean {
    const bytes = Buffer.from(text);
    this.loadBytes(bytes);
    const valid = this.wasm.isValid(bytes.length) === 1;
    this.wasm.takeTooDeep();
    return valid;
  }

  /** Copies `count` cells out of a block that has room for `capacity`, to the records from `base` on. */
  copyCellsOut(
    address: number,
    capacity: number,
    { starts, ends, kinds }: FieldCells,
    base: number,
    count: number,
  ): void {
    [starts, ends, kinds].forEach(
      (array, i) => void this.copyOut(address + 4 * capacity * i, array.subarray(base, base + count)),
    );
  }

  loadCells(table: CellTable, { starts, ends, kinds }: FieldCells): number {
    const { count } = table;
    this.load(table);
    const address = this.wasm.allocate(count * CELL_BYTES);
    [starts, ends, kinds].forEach((array, i) => void this.copyIn(address + 4 * count * i, array.subarray(0, count)));
    return address;
  }
}

let instance: Kernel | undefined;

export function kernel(): Kernel {
  try {
    instance ??= new Kernel();
    return instance;
  } catch (error) {
    throw explainNoAddresses(error);
  }
}

/** Fills `values` with the numbers that are spelt like -12.5, and NaN for all other cells. Returns the NaN count. */
export function readPlainNumbers(
  table: CellTable,
  cells: FieldCells,
  values: Float64Array,
  mark: string | null,
): number {
  const { wasm } = kernel();
  const input = kernel().loadCells(table, cells);
  const output = wasm.allocate(values.byteLength);
  const others = wasm.readPlainNumbers(input, table.count, output, mark?.charCodeAt(0) ?? -1);
  kernel().copyOut(output, values);
  return others;
}

/** Like `readPlainNumbers`, for ISO times. `local` flags the times without an offset, which are read as UTC. */
export function readIsoTimes(table: CellTable, cells: FieldCells, values: Float64Array, local?: Uint8Array): number {
  const { wasm } = kernel();
  const input = kernel().loadCells(table, cells);
  const output = wasm.allocate(values.byteLength);
  const flags = wasm.allocate(table.count);
  const others = wasm.readIsoTimes(input, table.count, output, flags);
  kernel().copyOut(output, values);
  if (local) kernel().copyOut(flags, local);
  return others;
}

/** Dictionary-encodes cells into `codes`. The dictionary extends `distinct`. Without that, entries may repeat. */
export function internCells(table: CellTable, cells: FieldCells, codes: Uint32Array, distinct?: Bytes): Bytes {
  const initial = distinct ?? NO_BYTES;
  const { wasm } = kernel();
  const input = kernel().loadCells(table, cells);
  const output = wasm.allocate(codes.byteLength);
  const data = wasm.allocate(initial.data.length + table.text.length);
  const bounds = wasm.allocate(4 * (initial.ends.length + table.count + 1));
  kernel().copyIn(data, initial.data);
  kernel().zero(bounds, 4);
  kernel().copyIn(bounds + 4, initial.ends);
  const ends = table.allocate(
    NO_BYTES.ends,
    distinct
      ? wasm.internCells(input, table.count, output, data, bounds, initial.ends.length, SEED)
      : wasm.copyCells(input, table.count, output, data, bounds),
  );
  kernel().copyOut(output, codes);
  kernel().copyOut(bounds + 4, ends);
  const entries = table.allocate(NO_BYTES.data, ends.at(-1) ?? 0);
  kernel().copyOut(data, entries);
  return { data: entries, ends };
}
