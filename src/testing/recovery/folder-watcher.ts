import { dirname, join, relative, sep } from 'node:path';
import { messageOf } from '../../base/errors.js';
import { stringifyExactly } from '../../base/json.js';
import { plural } from '../../base/text.js';
import type { Entry, File, VolatileFiles } from '../volatile-files.js';
import { showLines, surplus, Violation } from './violations.js';

export type VisibleFiles = readonly (readonly [path: string, bytes: Buffer])[];

/** The files that a glob finds at one moment, and how many rows were committed by then. */
interface View {
  readonly files: VisibleFiles;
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
export class FolderWatcher {
  /** The paths of the query's folders relative to this one, so that the files of a nested folder are left out. */
  private readonly others: readonly string[];
  private readonly views: View[] = [];
  private readonly consumed: VisibleFiles[number][] = [];
  private readonly decoded = new WeakMap<Buffer, string[]>();

  /** `folders` are all folders of the query. */
  constructor(
    private readonly disk: VolatileFiles,
    readonly folder: string,
    folders: readonly string[],
  ) {
    this.others = folders.map((other) => `${relative(folder, other).replaceAll(sep, '/')}/`);
  }

  get staged(): string[] {
    return this.files().flatMap(([path]) => (path.endsWith('.tmp') ? [path] : []));
  }

  poll(committed: () => number): void {
    const files = [...this.consumed, ...this.visible()];
    const last = this.views.at(-1)?.files ?? [];
    if (files.length !== last.length || files.some(([, bytes], i) => bytes !== last[i][1]))
      this.views.push({ files, committed: committed() });
  }

  /** Durably removes the visible files and their subfolders, as a consumer would. They still count as seen. */
  consume(): void {
    const files = this.visible();
    this.consumed.push(...files);
    for (const path of [
      ...files.map(([name]) => name),
      ...new Set(files.flatMap(([name]) => (name.includes('/') ? [name.split('/')[0]] : []))),
    ]) {
      const entry = this.disk.entryOf(join(this.folder, path)) as Entry;
      this.disk.change([...entry, undefined]);
      this.disk.sync(entry[0]);
    }
  }

  /**
   * Checks every view, and returns the final rows. `expected` are the rows of the run without crashes. Up to `refused`
   * of the committed rows may have been rejected by this folder's sink.
   */
  async verify(committed: number, refused: number, expected: readonly string[] | undefined): Promise<string[]> {
    for (const view of this.views) {
      const rows = await this.rowsOf(view.files);
      const unexpected = surplus(rows, expected ?? rows);
      if (unexpected.length > 0)
        throw new Violation(
          `A reader of ${this.folder} saw rows twice, or rows that the run without crashes lacks: ${showLines(unexpected)}`,
        );
      if (rows.length > view.committed)
        throw new Violation(
          `A reader of ${this.folder} saw ${plural(rows.length, 'row')} when ${view.committed} were committed for good.`,
        );
    }
    const rows = await this.rowsOf([...this.consumed, ...this.visible()]);
    if (rows.length <= committed && rows.length >= (expected?.length ?? committed - refused)) return rows;
    throw new Violation(
      `${this.folder} ends with ${rows.length} of the ${plural(committed, 'row')} that were committed. It lacks ${showLines(surplus(expected ?? [], rows))}`,
    );
  }

  private files(): [string, File][] {
    return this.disk.walk(this.folder).filter(([path]) => !this.others.some((other) => path.startsWith(other)));
  }

  private visible(): [string, Buffer][] {
    return this.files().flatMap(([path, { bytes }]): [string, Buffer][] => (HIDDEN.test(path) ? [] : [[path, bytes]]));
  }

  protected async rowsOf(files: VisibleFiles): Promise<string[]> {
    const rows: string[][] = [];
    for (const [path, bytes] of files) {
      const decoded =
        this.decoded.get(bytes) ??
        (await decode(path, bytes).catch((error) => {
          throw new Violation(`A reader found ${join(this.folder, path)}, and could not read it: ${messageOf(error)}`);
        }));
      this.decoded.set(bytes, decoded);
      rows.push(path.includes('/') ? decoded.map((row) => `${dirname(path)}: ${row}`) : decoded);
    }
    return rows.flat();
  }
}
