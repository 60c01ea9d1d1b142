import { sameBytes, viewOf } from '../../base/bytes.js';
import { MAX_NESTING } from '../../base/limits.js';
import { fold } from '../../base/names.js';
import { ABSENT, EMPTY, LOOSE, NULL } from '../constants.js';
import { splitNested } from '../json/object-scanner.js';
import type { CellTable, NameFilter } from './cell-table.js';
import type { DecodeSpec } from './chunk.js';
import { FieldCells } from './field-cells.js';
import type { InputColumn } from './input-column.js';

interface FoundField {
  /** The field's name or path, as the input spells it. */
  readonly name: string;
  readonly cells: FieldCells;
}

/** Gives a test of whether a top-level field is one of these paths or contains one, in any letter case. */
export function pathFilter(paths: readonly string[]): NameFilter {
  const starts = new Set(paths.flatMap((path) => [path, ...splitAtDots(path).map(([head]) => head)]).map(fold));
  return (name) => starts.has(fold(name));
}

function splitAtDots(path: string): [head: string, rest: string][] {
  return [...path.matchAll(/\./g)]
    .slice(0, MAX_NESTING)
    .map(({ index }) => [path.slice(0, index), path.slice(index + 1)]);
}

function byFoldedName(columns: ReadonlyMap<string, FieldCells>): Map<string, FoundField[]> {
  const groups = new Map<string, FoundField[]>();
  for (const [name, cells] of columns) groups.set(fold(name), [...(groups.get(fold(name)) ?? []), { name, cells }]);
  return groups;
}

export function markNullValues(table: CellTable, cells: FieldCells, nullValues: readonly string[]): void {
  const { view } = table.text;
  for (const text of nullValues) {
    const bytes = Buffer.from(text);
    const wanted = viewOf(bytes);
    for (let record = 0; record < table.count; record++) {
      const start = cells.starts[record];
      if (cells.kinds[record] === ABSENT || cells.ends[record] - start !== bytes.length) continue;
      if (sameBytes(view, start, wanted, 0, bytes.length)) cells.kinds[record] = NULL;
    }
  }
}

/** Finds the cells that each column of a `DecodeSpec` reads. */
export class FieldFinder {
  /** Names that some column reads exactly. Such a field never stands in for a name in another letter case. */
  private readonly claimed: ReadonlySet<string>;
  private readonly byCaseFolded = new WeakMap<object, Map<string, FoundField[]>>();
  /** The top-level fields that a column reads whole. */
  readonly used = new Set<string>();

  constructor(
    private readonly table: CellTable,
    private readonly spec: DecodeSpec,
    private readonly anyCase: boolean,
  ) {
    this.claimed = new Set(spec.columns.flatMap((column) => column.from));
  }

  /** The cells of a column's field. Several fields, such as a date and a time, are joined with a space. */
  cellsOf({ from, named }: InputColumn): FieldCells {
    const parts = from.map((path) => {
      const [best, ...others] = this.find(path, this.anyCase || named === true);
      // A name in another letter case is the same field, unless a record has both.
      const found = best
        ? [best, ...others.filter(({ name, cells }) => name === path || !this.overlap(best.cells, cells))]
        : [];
      for (const { name } of found) this.used.add(name);
      return this.withNulls(this.firstPresent(found));
    });
    return parts.length === 1 ? parts[0] : this.join(parts);
  }

  /** Finds every field that a path could mean, the best first: an exact name wins over a split at a dot. */
  find(path: string, anyCase: boolean, columns: ReadonlyMap<string, FieldCells> = this.table.columns): FoundField[] {
    const isTop = columns === this.table.columns;
    const found = this.named(path, anyCase, columns).filter(
      ({ name }) => name === path || !isTop || !this.claimed.has(name),
    );
    for (const [head, rest] of splitAtDots(path)) {
      for (const parent of this.named(head, anyCase, columns)) {
        const members = splitNested(this.table, parent.cells, pathFilter([rest]));
        for (const { name, cells } of this.find(rest, anyCase, members))
          found.push({ name: `${parent.name}.${name}`, cells });
      }
    }
    return found;
  }

  withNulls(cells: FieldCells): FieldCells {
    markNullValues(this.table, cells, this.spec.nullValues);
    return cells;
  }

  private named(wanted: string, anyCase: boolean, columns: ReadonlyMap<string, FieldCells>): FoundField[] {
    const exact = columns.get(wanted);
    const found = exact ? [{ name: wanted, cells: exact }] : [];
    if (!anyCase) return found;
    const alike = this.byCaseFolded.get(columns) ?? byFoldedName(columns);
    this.byCaseFolded.set(columns, alike);
    return [...found, ...(alike.get(fold(wanted)) ?? []).filter(({ name }) => name !== wanted)];
  }

  private overlap(a: FieldCells, b: FieldCells): boolean {
    return a.kinds.subarray(0, this.table.count).some((kind, record) => kind !== ABSENT && b.kinds[record] !== ABSENT);
  }

  private firstPresent(found: readonly FoundField[]): FieldCells {
    if (found.length === 1) return found[0].cells;
    const merged = new FieldCells(this.table.count);
    for (const { cells } of found) {
      for (let record = 0; record < this.table.count; record++) {
        if (merged.kinds[record] === ABSENT)
          merged.set(record, cells.kinds[record], cells.starts[record], cells.ends[record]);
      }
    }
    return merged;
  }

  private join(parts: readonly FieldCells[]): FieldCells {
    const { text, count } = this.table;
    const joined = new FieldCells(count);
    for (let record = 0; record < count; record++) {
      const lacking = parts.find((cells) => cells.kinds[record] <= EMPTY);
      const start = text.length;
      for (const cells of lacking ? [] : parts) {
        if (text.length > start) text.byte(0x20);
        text.copy(text.view, cells.starts[record], cells.ends[record]);
      }
      joined.set(record, lacking?.kinds[record] ?? LOOSE, start, text.length);
    }
    return joined;
  }
}
