import { KeyTable } from '../../columns/key-table.js';
import { type Cells, type CellTable, TEXT } from '../cells.js';
import { decodeText } from '../encoding.js';
import { CLOSE_OBJECT, COMMA, type JsonSyntax, OPEN_OBJECT } from './syntax.js';

/** The bytes from the end of one value to the start of the next, such as `, "usr": `. */
class Lead {
  readonly length: number;
  /** Four bytes each. `mask` keeps those of the last word that belong to the lead. */
  readonly words: Int32Array;
  readonly mask: number;
  readonly cells: Cells;
  /** What followed it last time. */
  next: Lead | undefined = undefined;

  constructor(view: DataView, start: number, end: number, cells: Cells) {
    this.length = end - start;
    this.words = Int32Array.from({ length: (this.length + 3) >> 2 }, (_, i) => view.getInt32(start + 4 * i, true));
    this.mask = (0xffffffff >>> (8 * (-this.length & 3))) | 0;
    this.cells = cells;
  }

  standsAt(view: DataView, at: number): boolean {
    const { words } = this;
    const last = words.length - 1;
    for (let i = 0; i < last; i++) if (view.getInt32(at + 4 * i, true) !== words[i]) return false;
    return ((view.getInt32(at + 4 * last, true) ^ words[last]) & this.mask) === 0;
  }
}

/**
 * Splits objects into cells. Rows mostly repeat the names, order and spacing of the row before, so it checks for
 * the bytes that came next last time, and parses a name only when they are not there.
 */
export class ObjectScanner {
  private readonly syntax: JsonSyntax;
  private readonly table: CellTable;
  private readonly cellsOf: (name: string) => Cells;
  private readonly start: Lead;
  private readonly leads: Lead[] = [];
  private readonly leadIds = new KeyTable();

  constructor(syntax: JsonSyntax, table: CellTable, cellsOf: (name: string) => Cells) {
    this.syntax = syntax;
    this.table = table;
    this.cellsOf = cellsOf;
    this.start = new Lead(syntax.view, 0, 0, table.unwanted);
  }

  /** Returns the place after the object at `from`, or `~place` of a fault. */
  scan(from: number, record: number): number {
    const { syntax } = this;
    const { data, view } = syntax;
    if (data[from] !== OPEN_OBJECT) return ~from;
    let lead = this.start;
    for (let at = from; ; ) {
      if (data[at] === CLOSE_OBJECT) return at + 1;
      if (lead.next === undefined || !lead.next.standsAt(view, at)) {
        const after = syntax.space(lead === this.start ? at + 1 : at);
        if (data[after] === CLOSE_OBJECT) return after + 1;
        const fault = this.learn(lead, at, after);
        if (fault < 0) return fault;
      }
      lead = lead.next as Lead;
      at += lead.length;
      if (data[at] <= 0x20) at = syntax.space(at);
      syntax.escaped = false;
      const end = syntax.value(at, 1);
      if (end < 0) return end;
      if (syntax.kind !== TEXT) lead.cells.set(record, syntax.kind, at, end);
      else if (!syntax.escaped) lead.cells.set(record, TEXT, at + 1, end - 1);
      else if (lead.cells !== this.table.unwanted) this.table.rewrite(lead.cells, record, TEXT, this.stringAt(at, end));
      at = end;
    }
  }

  /** Reads the lead at `start`, whose first space ends at `after`, and makes it the one to follow `previous`. */
  private learn(previous: Lead, start: number, after: number): number {
    const { syntax } = this;
    if (previous !== this.start && syntax.data[after] !== COMMA) return ~after;
    const nameStart = previous === this.start ? after : syntax.space(after + 1);
    const end = syntax.name(nameStart);
    if (end < 0) return end;
    const id = this.leadIds.intern(syntax.view, start, end);
    if (id === this.leads.length) {
      const name = this.stringAt(nameStart, syntax.string(nameStart + 1));
      this.leads.push(new Lead(syntax.view, start, end, this.cellsOf(name)));
    }
    previous.next = this.leads[id];
    return end;
  }

  private stringAt(start: number, end: number): string {
    return JSON.parse(decodeText(this.syntax.data, start, end));
  }
}
