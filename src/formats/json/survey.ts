import { MillraceError } from '../../base/errors.js';
import { fold } from '../../base/names.js';
import { listOf } from '../../base/text.js';
import { type Container, DocumentWalker, type Visitor } from './document.js';

// Only so many items of each array are looked at, and so many arrays remembered.
const SAMPLE_ITEMS = 200;
const MAX_ARRAYS = 1000;

/** Looks through a JSON document for the array whose objects have the columns that a job names. */
export class RowSurvey implements Visitor {
  readonly walker: DocumentWalker = new DocumentWalker(this);
  private readonly wanted: readonly string[];
  /** The named columns at the document's top level. `arrays` has those in each of its arrays of objects. */
  private readonly documentColumns = new Set<string>();
  private readonly arrays = new Map<string, Set<string>>();
  private firstEmpty: string | undefined;
  private documents = 0;
  /** Whether the document is an array whose own items have a named column, which ends the search. */
  isRows = false;

  constructor(wanted: readonly string[]) {
    this.wanted = wanted.map(fold);
  }

  /** The paths of the arrays that hold objects. */
  get paths(): string[] {
    return [...this.arrays.keys()];
  }

  /** The paths of the arrays with the most named columns, if they have more than the document's top level. */
  get best(): string[] {
    const maxColumns = Math.max(this.documentColumns.size + 1, ...[...this.arrays.values()].map(({ size }) => size));
    const best = this.paths.filter((path) => this.arrays.get(path)?.size === maxColumns);
    return best.filter((path) => !best.some((outer) => path.startsWith(`${outer}.`)));
  }

  /** The path of the rows. Undefined if the document is itself a row, as each of several documents is. */
  choose(source: string): string | undefined {
    const best = this.documents === 1 && !this.isRows ? this.best : [];
    // An export of a quiet period has an empty array, and must give no rows.
    if (best.length === 0 && this.documents === 1 && !this.isRows && this.documentColumns.size === 0)
      return this.firstEmpty;
    if (best.length < 2) return best[0];
    throw new MillraceError(
      'UNREADABLE_INPUT',
      `${source}: the arrays ${listOf(best)} all have the named columns.\nSay which holds the rows with --rows-at ${best[0]} (the option rowsAt).`,
    );
  }

  open({ parent }: Container): ReturnType<Visitor['open']> {
    if (!parent) return ++this.documents > 1 ? 'stop' : 'enter';
    if (this.isRows) return 'stop';
    return parent.isArray && parent.index >= SAMPLE_ITEMS ? 'skip' : 'enter';
  }

  emptyArray({ path, parent }: Container): void {
    if (parent && !parent.isArray && !/(?:^|\.)\d+\./.test(path as string)) this.firstEmpty ??= path;
  }

  member({ name, parent }: Container): void {
    const path = parent?.isArray ? parent.path : undefined;
    const isItem = parent?.isArray && !parent.parent;
    if (parent && path === undefined && !isItem) return;
    const folded = fold(name);
    const found = this.wanted.filter((column) => column === folded || column.startsWith(`${folded}.`));
    if (isItem && found.length > 0) this.isRows = true;
    const columns = path === undefined ? this.documentColumns : (this.arrays.get(path) ?? new Set());
    for (const column of found) columns.add(column);
    // Arrays without a named column are kept only for messages, and must not crowd out the others.
    const room = columns.size > 0 ? MAX_ARRAYS : MAX_ARRAYS / 10;
    if (path !== undefined && this.arrays.size < room) this.arrays.set(path, columns);
  }
}
