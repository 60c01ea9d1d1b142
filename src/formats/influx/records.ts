import { sameBytes, viewOf } from '../../base/bytes.js';
import { HASH, SPACE } from '../constants.js';
import type { CellTable, NameFilter } from '../decoding/cell-table.js';
import type { ChunkBytes } from '../decoding/chunk.js';
import type { FieldCells } from '../decoding/field-cells.js';
import type { InfluxDialect } from '../dialect.js';
import { skipBom } from '../encoding.js';
import { type PointElement, PointScanner } from './point.js';

// What `influx_inspect export` writes above the points.
const STATEMENT = /^CREATE (?:DATABASE|RETENTION POLICY) /;
// This is stricter than the protocol, whose grammar a log of name=value pairs or a CSV row can fit by chance.
const OPENING = /^(?:[^ ,=;|\t"#\\]|\\.)+[ ,] *(?:[^ ,=\\]|\\.)+=/;
const SAMPLE_LINES = 100;

/** Splits line protocol into the table's cells, from the offset `from` on. */
export function splitPoints(
  table: CellTable,
  chunk: ChunkBytes<InfluxDialect>,
  wanted: NameFilter,
  from: number,
): void {
  const { buffer, length, dialect } = chunk;
  const { scanner } = new PointColumns(table, wanted);
  const text = buffer.subarray(0, length);
  let at = from;
  let line = 0;
  while (at < length && !table.isFull) {
    const found = text.indexOf(dialect.newline, at);
    const last = found < 0 ? length : found;
    let start = skipBom(text, at);
    let end = last;
    while (start < end && text[start] <= SPACE) start++;
    while (start < end && text[end - 1] <= SPACE) end--;
    if (start < end && text[start] !== HASH) {
      table.begin(at, line);
      const fault = scanner.scan(start, end);
      if (fault === undefined) table.accept(last);
      else if (STATEMENT.test(text.toString('latin1', start, Math.min(end, start + 30)))) table.clear();
      else table.rejectUnsplit(last, `it is not valid line protocol: ${fault}`);
    }
    if (found >= 0) line++;
    at = last + 1;
  }
  table.begin(Math.min(at, length), line);
}

/** Whether at least half of the first lines of a text are points. Unless it is `whole`, its last line may be cut. */
export function looksLikePoints(head: Buffer, whole: boolean): boolean {
  const all = head.toString('latin1').split(/[\r\n]/);
  const cut = whole ? '' : (all.pop() as string);
  const lines = all
    .map((line) => line.trim())
    .filter((line) => line !== '' && line[0] !== '#' && !STATEMENT.test(line))
    .slice(0, SAMPLE_LINES);
  if (lines.length === 0) return OPENING.test(cut.slice(0, 1024));
  const isPoint = (line: string): boolean =>
    OPENING.test(line) &&
    new PointScanner(Buffer.from(line, 'latin1'), () => undefined).scan(0, line.length) === undefined;
  return lines.filter(isPoint).length * 2 >= lines.length;
}

/** A column. `next` caches the key that followed it last time, which nearly always follows it again. */
interface Slot {
  readonly name: string;
  readonly cells: FieldCells;
  /** The last point that had this name as a tag. */
  taggedIn: number;
  next?: { readonly slot: Slot; readonly start: number; readonly length: number };
}

/** Puts the elements of each point into the table's columns. */
class PointColumns {
  readonly scanner: PointScanner;
  private readonly data: Buffer;
  private readonly view: DataView;
  private readonly slots = new Map<string, Slot>();
  private readonly measurement: Slot;
  private readonly time: Slot;
  private previous: Slot;
  private point = 0;

  constructor(
    private readonly table: CellTable,
    private readonly wanted: NameFilter,
  ) {
    this.data = table.text.data;
    this.view = viewOf(this.data);
    this.scanner = new PointScanner(this.data, (element, kind) => this.put(this.slotOf(element).cells, kind));
    this.measurement = this.named('measurement');
    this.time = this.named('time');
    this.previous = this.measurement;
  }

  private put(cells: FieldCells, kind: number): void {
    const { table } = this;
    const { start, end, text } = this.scanner.value;
    if (text === undefined) cells.set(table.count, kind, start, end);
    else if (cells !== table.unwanted) table.rewrite(cells, table.count, kind, text);
  }

  private slotOf(element: PointElement): Slot {
    if (element === 'time') return this.time;
    if (element === 'measurement') this.point++;
    const slot = element === 'measurement' ? this.measurement : this.keyed();
    this.previous = slot;
    if (element === 'tag') slot.taggedIn = this.point;
    // A field may have the name of a tag, and either may be called `time`.
    const isTaken =
      element !== 'measurement' &&
      (slot === this.measurement || slot === this.time || (element === 'field' && slot.taggedIn === this.point));
    return isTaken ? this.named(`${slot.name}_${element}`) : slot;
  }

  private keyed(): Slot {
    const { previous, view } = this;
    const { key } = this.scanner;
    const { next } = previous;
    const length = key.end - key.start;
    if (next?.length === length && sameBytes(view, next.start, view, key.start, length)) return next.slot;
    previous.next = { slot: this.named(key.textIn(this.data)), start: key.start, length };
    return previous.next.slot;
  }

  private named(name: string): Slot {
    const { table, slots } = this;
    let slot = slots.get(name);
    if (slot) return slot;
    table.listName(name);
    slot = { name, cells: this.wanted(name) ? table.column(name) : table.unwanted, taggedIn: 0, next: undefined };
    slots.set(name, slot);
    return slot;
  }
}
