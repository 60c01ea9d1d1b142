import { ByteWriter, withRoom } from '../../base/bytes.js';
import type { StartError } from '../../base/errors.js';
import { MAX_COLUMNS } from '../../base/limits.js';
import { matchName } from '../../base/names.js';
import type { Column, ValueType } from '../../columns/batch.js';
import { ABSENT, LOOSE, NULL } from '../constants.js';
import type { ConstantColumns } from '../dialect.js';
import { PADDING, REJECT_BYTES, type RecordMessage } from './chunk.js';
import { type LimitFault, nameFault, TOO_MANY_COLUMNS } from './column-limits.js';
import { FieldCells, RareCells } from './field-cells.js';
import type { InputColumn } from './input-column.js';

// A few bytes can make a cell in each of thousands of columns, or a rejected row, so a piece's size bounds neither.
const MAX_TABLE_CELLS = 2 ** 22;
const MAX_TABLE_RECORDS = 2 ** 19;
const MAX_TABLE_REJECTS = 2 ** 21;

/** The most records that a table of this many columns should hold. */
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

/** What a format knows beyond its cells. */
export interface FormatTraits {
  readonly hasHeader: boolean;
  readonly unnamed?: readonly string[];
  /** The types that the file gives its fields. */
  readonly types?: ReadonlyMap<string, ValueType | undefined>;
  /** A column that needs no conversion. */
  ready?(column: InputColumn): Column | undefined;
  rawOf(record: number): string;
}

/** Whether the job reads the field of this name. */
export type NameFilter = (name: string) => boolean;

/** Records split into fields, with no types yet. Every format is read into one, so all share the rules for values. */
export class CellTable {
  /** Of its text. */
  id = ++lastTableId;
  count = 0;
  capacity: number;
  /** The input, its padding, and then the text of cells that had to be rewritten. */
  text: ByteWriter;
  readonly columns = new Map<string, FieldCells>();
  readonly rare = new RareCells();
  /** Takes the fields that nobody wants, which spares the scanners a branch. */
  readonly unwanted: FieldCells;
  /** Field names for messages, wanted or not. */
  readonly names = new Set<string>();
  /** Each record's bytes, and the lines before it. */
  starts: Uint32Array;
  ends: Uint32Array;
  lines: Uint32Array;
  readonly rejectReasons = new Map<number, string>();
  /** By rejected record, for those that would stop a first batch. */
  readonly startErrors = new Map<number, StartError>();
  readonly warnings = new Map<string, RecordMessage>();
  /** The cells of fields that are past a limit, by the fault. A record that has one is to be rejected. */
  private readonly excess = new Map<string, FieldCells>();
  private readonly excessErrors = new Map<string, StartError>();
  /** Whether fields or rejects turned up that there was no room for, so that it must be made again with fewer records. */
  isOverLimit = false;
  private readonly mayShrink: boolean;
  private width = 0;
  private rejectedBytes = 0;

  /** With a `limit`, it is full at about that many records, or sooner if they are wide or broken. */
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

  /** The records that it still takes. */
  get room(): number {
    return this.limit - this.count;
  }

  get isFull(): boolean {
    return this.count >= this.limit;
  }

  /** Notes where the next record would start. After the last record, that is where the input ends. */
  begin(start: number, line: number): void {
    if (this.count === this.capacity) this.grow();
    this.starts[this.count] = start;
    this.lines[this.count] = line;
  }

  accept(end: number): void {
    this.ends[this.count++] = end;
  }

  /** Adds records that are a line each, of which the last ends before `next`. */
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

  /** Ends a record that could not be split. */
  rejectUnsplit(end: number, reason: string, startError?: StartError): void {
    this.clear();
    this.accept(end);
    this.reject(this.count - 1, reason, startError);
  }

  /** Forgets the cells of the record that was begun. */
  clear(): void {
    for (const cells of [...this.columns.values(), ...this.excess.values()]) cells.kinds[this.count] = ABSENT;
  }

  reject(record: number, reason: string, startError?: StartError): void {
    if (this.isOverLimit || this.rejectReasons.has(record)) return;
    this.rejectReasons.set(record, reason);
    if (startError) this.startErrors.set(record, startError);
    this.rejectedBytes += REJECT_BYTES + reason.length + this.ends[record] - this.starts[record];
    if (this.rejectedBytes <= MAX_TABLE_REJECTS || !Number.isFinite(this.limit)) return;
    // That ends splitting. Values that do not fit their types show only after it, and may go far past the bound.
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

  /** For formats whose records each name their fields, of which there may be any number. */
  listName(name: string): void {
    if (this.names.size < MAX_LISTED_NAMES) this.names.add(name);
  }

  /** The cells of a field, which are added to `columns` if it is new. */
  column(name: string, columns = this.columns): FieldCells {
    const cells = columns.get(name);
    if (cells) return cells;
    const fault = this.faultOf(name, columns);
    if (!fault) return this.add(name, columns);
    // Only a table of one record shows which record has too many.
    if (fault === TOO_MANY_COLUMNS && this.mayShrink) this.markOverLimit();
    this.excessErrors.set(fault.reason, fault.startError);
    return this.excess.get(fault.reason) ?? this.add(fault.reason, this.excess);
  }

  /** The same for a field of the record itself. A new one that `isRare` gets a number in `rare` instead. */
  field(name: string, isRare: boolean): FieldCells | number {
    const { names } = this.rare;
    if (isRare && !names.has(name) && !this.columns.has(name) && !this.faultOf(name, this.columns))
      names.set(name, names.size);
    return names.get(name) ?? this.column(name);
  }

  /** A table over the same text, to read the cells of a rare field as if they were all of `count` records. */
  sharingText(): CellTable {
    return Object.assign(new CellTable(Buffer.alloc(PADDING), 0, 0), { id: this.id, text: this.text });
  }

  /** Leaves the cells to the next table: new memory costs a fault for every page. */
  recycle(): void {
    for (const cells of [this.unwanted, ...this.columns.values()]) {
      if (spareCellPool.length === MAX_SPARE || cells.kinds.length > MAX_SPARE_RECORDS) return;
      cells.kinds.fill(ABSENT, 0, this.count + 1);
      cells.decimalMark = null;
      spareCellPool.push(cells);
    }
  }

  /** Gives a cell text that is not in the input. */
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

  /** Whether there is room for another column. */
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

/** Gives the constants to the records that have no such field of their own. */
export function addConstants(table: CellTable, constants: ConstantColumns, wanted: NameFilter): void {
  for (const [given, value, isExact] of constants.toReversed()) {
    const name = isExact ? given : (matchName(given, [...table.columns.keys()]) ?? given);
    table.names.add(name);
    if (!wanted(name)) continue;
    const cells = table.column(name);
    const start = table.text.length;
    table.text.text(value ?? '');
    for (let record = 0; record < table.count; record++)
      if (cells.kinds[record] === ABSENT) cells.set(record, value === null ? NULL : LOOSE, start, table.text.length);
  }
}
