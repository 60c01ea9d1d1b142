import { ByteWriter, withRoom } from '../../base/bytes.js';
import type { StartError } from '../../base/errors.js';
import { MAX_COLUMNS } from '../../base/limits.js';
import { matchName } from '../../base/names.js';
import type { Column, ValueType } from '../../columns/batch.js';
import { allocateFresh } from '../../columns/scratch.js';
import { ABSENT, BOOLEAN, LOOSE, NULL, NUMBER, TEXT } from '../constants.js';
import type { ConstantColumns, ConstantType } from '../dialect.js';
import { PADDING, REJECT_BYTES, type RecordMessage, type Tombstones } from './chunk.js';
import { type LimitFault, nameFault, TOO_MANY_COLUMNS } from './column-limits.js';
import { FieldCells, RareCells } from './field-cells.js';
import type { InputColumn } from './input-column.js';

// A few bytes can make a cell in each of thousands of columns, or a reject, so a chunk's size bounds neither.
const MAX_TABLE_CELLS = 2 ** 22;
const MAX_TABLE_RECORDS = 2 ** 19;
const MAX_TABLE_REJECTS = 2 ** 21;

export function maxRecordsFor(columns: number): number {
  return Math.min(MAX_TABLE_RECORDS, Math.floor(MAX_TABLE_CELLS / Math.min(columns, MAX_COLUMNS)));
}

const MAX_LISTED_NAMES = 200;
const MAX_SPARE = 16;
const MAX_SPARE_RECORDS = 1 << 19;
const spareCellPool: FieldCells[] = [];
let lastTableId = 0;

function spareCells(capacity: number): FieldCells {
  const cells = spareCellPool.pop() ?? new FieldCells(capacity);
  cells.grow(capacity);
  return cells;
}

/** What a format knows about its records beyond their cells. */
export interface FormatTraits {
  readonly hasHeader: boolean;
  readonly unnamed?: readonly string[];
  /** The types that the file declares for its fields, as Parquet does. */
  readonly types?: ReadonlyMap<string, ValueType | undefined>;
  /** Gives a column that the format has already typed, so that it needs no conversion. */
  ready?(column: InputColumn): Column | undefined;
  rawOf(record: number): string;
}

/** Tests the name of a field. */
export type NameFilter = (name: string) => boolean;

/** Records split into untyped cells. Every format is read into such a table, so all share the rules for values. */
export class CellTable {
  /** Identifies `text`, so that the kernel copies it into WebAssembly's memory only once. */
  id = ++lastTableId;
  count = 0;
  /** Gives the arrays of the columns that are made of the cells. */
  allocate = allocateFresh;
  capacity: number;
  /** The input, its padding, and then the text of the cells that had to be rewritten. */
  text: ByteWriter;
  readonly columns = new Map<string, FieldCells>();
  readonly rare = new RareCells();
  /** Takes the fields that no column reads, which spares the scanners a branch. */
  readonly unwanted: FieldCells;
  /** The names of fields, wanted or not, for messages. */
  readonly names = new Set<string>();
  /** Each record's byte range, and the number of lines before it. */
  starts: Uint32Array;
  ends: Uint32Array;
  lines: Uint32Array;
  /** The records that are not rejected for lack of a field. */
  tombstones: Tombstones['timestamps'] | undefined;
  readonly rejectReasons = new Map<number, string>();
  /** For some rejected records, the error with which they would stop a query's first batch. */
  readonly startErrors = new Map<number, StartError>();
  readonly warnings = new Map<string, RecordMessage>();
  /** The cells of fields that exceed a limit on columns, by the reason for which their records are rejected. */
  private readonly excess = new Map<string, FieldCells>();
  private readonly excessErrors = new Map<string, StartError>();
  /** Whether the table had no room for some fields or rejects. It must then be made again with fewer records. */
  isOverLimit = false;
  private readonly mayShrink: boolean;
  private width = 0;
  private rejectedBytes = 0;

  /** A table with a `limit` is full at about that many records, or sooner if they are wide or rejected. */
  constructor(
    buffer: Buffer,
    length: number,
    expected: number,
    private limit = Number.POSITIVE_INFINITY,
  ) {
    const capacity = Math.min(expected, limit + 1);
    this.mayShrink = limit > 1 && Number.isFinite(limit);
    this.text = new ByteWriter(buffer.fill(0, length, length + PADDING));
    this.text.length = length + PADDING;
    this.capacity = capacity;
    this.unwanted = spareCells(capacity);
    this.starts = new Uint32Array(capacity);
    this.ends = new Uint32Array(capacity);
    this.lines = new Uint32Array(capacity);
  }

  /** The number of records that the table still takes. */
  get room(): number {
    return this.limit - this.count;
  }

  get isFull(): boolean {
    return this.count >= this.limit;
  }

  /** Notes where the next record starts. Call it after the last record too, with the end of the input. */
  begin(start: number, line: number): void {
    if (this.count === this.capacity) this.grow();
    this.starts[this.count] = start;
    this.lines[this.count] = line;
  }

  accept(end: number): void {
    this.ends[this.count++] = end;
  }

  /** Adds records of one line each. `next` is the offset after the last one's line break. */
  acceptLines(starts: Uint32Array, next: number, line: number): void {
    while (this.count + starts.length > this.capacity) this.grow();
    const { count, ends, lines } = this;
    this.starts.set(starts, count);
    for (let i = 0; i < starts.length; i++) {
      ends[count + i] = (i + 1 < starts.length ? starts[i + 1] : next) - 1;
      lines[count + i] = line + i;
    }
    this.count += starts.length;
  }

  /** Ends the current record, which could not be split into cells, and rejects it. */
  rejectUnsplit(end: number, reason: string, startError?: StartError): void {
    this.clear();
    this.accept(end);
    this.reject(this.count - 1, reason, startError);
  }

  /** Forgets the cells of the current record. */
  clear(): void {
    for (const cells of [...this.columns.values(), ...this.excess.values()]) cells.kinds[this.count] = ABSENT;
  }

  reject(record: number, reason: string, startError?: StartError): void {
    if (this.isOverLimit || this.rejectReasons.has(record)) return;
    this.rejectReasons.set(record, reason);
    if (startError) this.startErrors.set(record, startError);
    this.rejectedBytes += REJECT_BYTES + reason.length + this.ends[record] - this.starts[record];
    if (this.rejectedBytes <= MAX_TABLE_REJECTS || !Number.isFinite(this.limit)) return;
    // This limit ends splitting. Conversion comes after that, and its rejects may still go far past the bound.
    this.limit = 1;
    this.isOverLimit = this.rejectedBytes > 2 * MAX_TABLE_REJECTS && this.rejectReasons.size > 1;
  }

  /** Rejects the records that have too many fields, or one whose name is too long. */
  rejectExcess(): void {
    for (const [reason, { kinds }] of this.excess)
      for (let record = 0; record < this.count; record++)
        if (kinds[record] !== ABSENT) this.reject(record, reason, this.excessErrors.get(reason));
  }

  warn(topic: string, record: number, message: string): void {
    if (!this.warnings.has(topic)) this.warnings.set(topic, { record, message });
  }

  /** Notes a name for messages. The list is bounded, since each record of JSON may bring new names. */
  listName(name: string): void {
    if (this.names.size < MAX_LISTED_NAMES) this.names.add(name);
  }

  /** Gives the cells of a field, and adds them to `columns` if the field is new. */
  column(name: string, columns = this.columns): FieldCells {
    const cells = columns.get(name);
    if (cells) return cells;
    const fault = this.faultOf(name, columns);
    if (!fault) return this.add(name, columns);
    // Only a table of one record can show which record has too many fields.
    if (fault === TOO_MANY_COLUMNS && this.mayShrink) this.markOverLimit();
    this.excessErrors.set(fault.reason, fault.startError);
    return this.excess.get(fault.reason) ?? this.add(fault.reason, this.excess);
  }

  /** Like `column`, for a top-level field. A new field that `isRare` gets a number in `rare` instead of cells. */
  field(name: string, isRare: boolean): FieldCells | number {
    const { names } = this.rare;
    if (isRare && !names.has(name) && !this.columns.has(name) && !this.faultOf(name, this.columns))
      names.set(name, names.size);
    return names.get(name) ?? this.column(name);
  }

  /** Makes an empty table over the same text, in which a rare field's cells can be read as a dense column. */
  sharingText(): CellTable {
    return Object.assign(new CellTable(Buffer.alloc(PADDING), 0, 0), { id: this.id, text: this.text });
  }

  /** Leaves the cell arrays to the next table, since new memory costs a page fault for every page. */
  recycle(): void {
    for (const cells of [this.unwanted, ...this.columns.values()]) {
      if (spareCellPool.length === MAX_SPARE || cells.kinds.length > MAX_SPARE_RECORDS) return;
      cells.kinds.fill(ABSENT, 0, this.count + 1);
      cells.decimalMark = null;
      spareCellPool.push(cells);
    }
  }

  /** Gives a cell text that is not in the input, such as a string with its escapes undone. */
  rewrite(cells: FieldCells, record: number, kind: number, text: string): void {
    const start = this.text.length;
    this.text.text(text);
    cells.set(record, kind, start, this.text.length);
  }

  textOf(cells: FieldCells, record: number): string {
    return this.text.data.toString('utf8', cells.starts[record], cells.ends[record]);
  }

  private faultOf(name: string, columns: ReadonlyMap<string, FieldCells>): LimitFault | undefined {
    const others = columns === this.columns ? this.rare.names.size : 0;
    return columns.size + others >= MAX_COLUMNS ? TOO_MANY_COLUMNS : nameFault(name);
  }

  private add(name: string, columns: Map<string, FieldCells>): FieldCells {
    if (!this.makeRoomForColumn()) return this.unwanted;
    const fresh = spareCells(this.capacity);
    columns.set(name, fresh);
    return fresh;
  }

  private markOverLimit(): void {
    this.isOverLimit = true;
    this.limit = 1;
  }

  /** Lowers the limit on records for one more column. False if the table is already too long for that. */
  private makeRoomForColumn(): boolean {
    if (!Number.isFinite(this.limit)) return true;
    const records = maxRecordsFor(++this.width);
    this.isOverLimit ||= this.capacity > 4 * records;
    this.limit = this.isOverLimit ? 1 : Math.min(this.limit, records);
    return !this.isOverLimit;
  }

  private grow(): void {
    this.capacity *= 2;
    for (const cells of [this.unwanted, ...this.columns.values(), ...this.excess.values()]) cells.grow(this.capacity);
    this.starts = withRoom(this.starts, this.capacity);
    this.ends = withRoom(this.ends, this.capacity);
    this.lines = withRoom(this.lines, this.capacity);
  }
}

function cellKindOf({ type, logical }: ConstantType, value: string): number {
  if (type === 'boolean') return BOOLEAN;
  const isNumber = logical?.kind === 'decimal' || (type !== 'string' && type !== 'timestamp');
  return isNumber && Number.isFinite(Number(value)) ? NUMBER : TEXT;
}

/** Gives the constant columns to the records that have no such field of their own. */
export function addConstants(table: CellTable, constants: ConstantColumns, wanted: NameFilter): void {
  for (const [given, value, isExact, type] of constants.toReversed()) {
    const kind = value === null ? NULL : type ? cellKindOf(type, value) : LOOSE;
    const name = isExact ? given : (matchName(given, [...table.columns.keys()]) ?? given);
    table.names.add(name);
    if (!wanted(name)) continue;
    const cells = table.column(name);
    const start = table.text.length;
    table.text.text(value ?? '');
    for (let record = 0; record < table.count; record++)
      if (cells.kinds[record] === ABSENT) cells.set(record, kind, start, table.text.length);
  }
}
