import { dirname, join, relative, sep } from 'node:path';
import { messageOf } from '../base/errors.js';
import { stringifyExactly } from '../base/json.js';
import { plural } from '../base/text.js';
import { Finding, showLines, surplus } from './findings.js';
import type { Entry, File, VolatileFiles } from './volatile-files.js';

/** The files that a plain glob finds at one moment, and how many rows were committed by then. */
interface View {
  readonly files: readonly (readonly [path: string, bytes: Buffer])[];
  readonly committed: number;
}

const HIDDEN = /(?:^|\/)\./;
// A record of CSV may hold line breaks between quotes.
const CSV_RECORD = /(?:"[^"]*"|[^"\n])+/g;

async function decode(path: string, bytes: Buffer): Promise<string[]> {
  if (path.endsWith('.parquet')) {
    const { parquetReadObjects } = await import('hyparquet');
    const rows = await parquetReadObjects({ file: new Uint8Array(bytes).buffer });
    return rows.map((row) => stringifyExactly(row, String) ?? '');
  }
  if (bytes.at(-1) !== 0x0a) throw new Error('it ends in the middle of a line');
  const text = bytes.toString();
  return path.endsWith('.csv') ? (text.match(CSV_RECORD) ?? []).slice(1) : text.slice(0, -1).split('\n');
}

/** Watches one folder as a reader would, at every moment of a run. */
export class Observer {
  /** How the paths of other folders start, as seen from this one. */
  private readonly others: readonly string[];
  private readonly views: View[] = [];
  private readonly taken: View['files'][number][] = [];
  private readonly decoded = new WeakMap<Buffer, string[]>();

  /** `folders` are all those of the query. Any may lie inside this one. */
  constructor(
    private readonly disk: VolatileFiles,
    readonly folder: string,
    folders: readonly string[],
  ) {
    this.others = folders.map((other) => `${relative(folder, other).replaceAll(sep, '/')}/`);
  }

  get staged(): string[] {
    return this.own().flatMap(([path]) => (path.endsWith('.tmp') ? [path] : []));
  }

  look(committed: () => number): void {
    const files = [...this.taken, ...this.visible()];
    const last = this.views.at(-1)?.files ?? [];
    if (files.length !== last.length || files.some(([, bytes], i) => bytes !== last[i][1]))
      this.views.push({ files, committed: committed() });
  }

  /** As a consumer does, for good, and with the subfolders. What it has taken still counts as seen. */
  takeAway(): void {
    const files = this.visible();
    this.taken.push(...files);
    for (const path of [
      ...files.map(([own]) => own),
      ...new Set(files.flatMap(([own]) => (own.includes('/') ? [own.split('/')[0]] : []))),
    ]) {
      const entry = this.disk.entryOf(join(this.folder, path)) as Entry;
      this.disk.change([...entry, undefined]);
      this.disk.sync(entry[0]);
    }
  }

  /** Checks all that it has seen, and gives the rows at the end. `expected` are those of the run without crashes. */
  async verify(committed: number, expected: readonly string[] | undefined): Promise<string[]> {
    for (const view of this.views) {
      const rows = await this.rowsOf(view.files);
      const strays = surplus(rows, expected ?? rows);
      if (strays.length > 0)
        throw new Finding(
          `A reader of ${this.folder} saw rows twice, or rows that the run without crashes lacks: ${showLines(strays)}`,
        );
      if (rows.length > view.committed)
        throw new Finding(
          `A reader of ${this.folder} saw ${plural(rows.length, 'row')} when ${view.committed} were committed for good.`,
        );
    }
    const rows = await this.rowsOf([...this.taken, ...this.visible()]);
    if (rows.length === committed) return rows;
    throw new Finding(
      `${this.folder} ends with ${rows.length} of the ${plural(committed, 'row')} that were committed. It lacks ${showLines(surplus(expected ?? [], rows))}`,
    );
  }

  private own(): [string, File][] {
    return this.disk.walk(this.folder).filter(([path]) => !this.others.some((other) => path.startsWith(other)));
  }

  private visible(): [string, Buffer][] {
    return this.own().flatMap(([path, { bytes }]): [string, Buffer][] => (HIDDEN.test(path) ? [] : [[path, bytes]]));
  }

  private async rowsOf(files: View['files']): Promise<string[]> {
    const rows: string[][] = [];
    for (const [path, bytes] of files) {
      const own =
        this.decoded.get(bytes) ??
        (await decode(path, bytes).catch((error) => {
          throw new Finding(`A reader found ${join(this.folder, path)}, and could not read it: ${messageOf(error)}`);
        }));
      this.decoded.set(bytes, own);
      rows.push(path.includes('/') ? own.map((row) => `${dirname(path)}: ${row}`) : own);
    }
    return rows.flat();
  }
}
