import { LOOSE, NESTED, OPEN_OBJECT, SPACE, TEXT } from '../constants.js';
import type { Cells, CellTable } from '../decoding/cell-table.js';
import { ObjectScanner } from './objects.js';

/** The members of the objects in `cells`, and of text that is one JSON object. Any other cell has none. */
export function splitNested(table: CellTable, cells: Cells, wanted: (name: string) => boolean): Map<string, Cells> {
  const members = new Map<string, Cells>();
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
    // Broken text has left the members before its fault, and the scanner's note of too deep a nesting.
    scanner.flush(record, true);
    scanner.wasTooDeep();
  }
  scanner.finish();
  return members;
}
