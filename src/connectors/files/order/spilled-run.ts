import { ByteReader, ByteWriter, viewOf } from '../../../base/bytes.js';
import { type Bytes, type Column, type Field, NO_BYTES, startOf, type TextColumn } from '../../../columns/batch.js';
import { packColumns, unpackColumns } from '../../../columns/packing.js';
import { rowNumbers } from '../../../columns/reshape.js';
import { nonNullsOf, sparseColumn } from '../../../columns/sparse.js';
import type { SortKey } from '../../reading/reader-state.js';
import { ORIGIN_FIELDS, SortRows } from './sort-rows.js';
import type { Extent, SpillFile } from './spill-file.js';

// A dictionary of up to this size is written once for many blocks, which spares coding their text again.
const SHARED_DICTIONARY_BYTES = 2 ** 19;

/** What the blocks of one `append` share. */
interface BlockHeader {
  readonly fields: readonly Field[];
  readonly timeColumn: string;
  readonly blockRows: number;
  /** The numbers of the columns whose dictionaries are at `dictionaries`. */
  readonly shared: readonly number[];
  readonly dictionaries: Extent;
}

interface Block extends Extent {
  readonly header: BlockHeader;
  readonly rows: number;
  readonly first: SortKey;
}

const NO_ROWS = { values: new Uint32Array(0), valid: undefined };
const scratch = new ByteWriter();

/** Sorted rows on the disk, in blocks that are read back one after another. */
export class SpilledRun {
  /** The blocks that are in memory, without the rows that have been taken. */
  private readonly loaded: { rows: SortRows; readonly buffers: ArrayBuffer[] }[] = [];
  private readonly blocks: Block[] = [];
  private next = 0;
  private dictionaries: { readonly header: BlockHeader; readonly all: readonly Bytes[] } | undefined;

  constructor(
    private readonly file: SpillFile,
    /** How often the run's rows have been merged. */
    readonly level: number,
  ) {}

  get nextUnloadedKey(): SortKey | undefined {
    return this.blocks[this.next]?.first;
  }

  get firstKey(): SortKey | undefined {
    return this.loaded[0]?.rows.keyAt(0) ?? this.nextUnloadedKey;
  }

  /** The rows must come after all that the run has. */
  append(sorted: SortRows, blockRows: number): void {
    const { fields, columns } = sorted.rows;
    const shared = columns.flatMap((column, i) =>
      column.kind === 'text' && !fields[i].sparse && isSmall(column.dictionary) ? i : [],
    );
    const dictionaries = this.write(
      shared.map((i) => fields[i]),
      shared.map((i) => ({ ...(columns[i] as TextColumn), ...NO_ROWS })),
    );
    const header = { fields, timeColumn: sorted.timeColumn, blockRows, shared, dictionaries };
    const isShared = new Set(shared);
    for (let from = 0; from < sorted.length; from += blockRows) {
      const block = sorted.slice(from, Math.min(sorted.length, from + blockRows));
      const packed = block.rows.columns.map((column, i) =>
        column.kind !== 'text'
          ? column
          : isShared.has(i)
            ? { ...column, dictionary: NO_BYTES }
            : fields[i].sparse
              ? sparseWithRowDictionary(column, block.length)
              : withRowDictionary(column),
      );
      const extent = this.write([...fields, ...ORIGIN_FIELDS], [...packed, ...block.origins.columns]);
      this.blocks.push({ ...extent, header, rows: block.length, first: block.keyAt(0) });
    }
  }

  load(): { rows: number; size: number } {
    const block = this.blocks[this.next++];
    const { header, rows: length } = block;
    const { fields, shared } = header;
    const dictionaries = this.dictionariesOf(header);
    const input = this.read(block);
    const buffers: ArrayBuffer[] = [];
    const allocate = length === header.blockRows ? this.file.arrays.allocator(buffers) : undefined;
    const columns = unpackColumns(input, fields, length, allocate);
    shared.forEach((column, i) => {
      columns[column] = { ...(columns[column] as TextColumn), dictionary: dictionaries[i], lineage: lineageOf(header) };
    });
    const origins = { fields: ORIGIN_FIELDS, length, columns: unpackColumns(input, ORIGIN_FIELDS, length, allocate) };
    this.loaded.push({ rows: new SortRows({ fields, length, columns }, origins, header.timeColumn), buffers });
    return block;
  }

  /** The first rows in memory that are at or before `key`, and at most `limit` of them. */
  peek(key: SortKey, limit: number): SortRows[] {
    const parts: SortRows[] = [];
    for (let i = 0, left = limit; i < this.loaded.length && left > 0; i++) {
      const block = this.loaded[i].rows;
      const count = Math.min(left, block.countUpTo(key));
      if (count > 0) parts.push(count === block.length ? block : block.slice(0, count));
      left -= count;
    }
    return parts;
  }

  /** Forgets the rows at or before `key`, which must be in memory. What `peek` gave is no longer valid. */
  drop(key: SortKey): void {
    for (const { rows, buffers } of this.loaded.splice(0)) {
      const count = rows.countUpTo(key);
      if (count < rows.length) this.loaded.push({ rows: count === 0 ? rows : rows.slice(count), buffers });
      else this.file.arrays.release(buffers);
    }
  }

  private dictionariesOf(header: BlockHeader): readonly Bytes[] {
    if (this.dictionaries?.header !== header) {
      const fields = header.shared.map((column) => header.fields[column]);
      const columns = unpackColumns(this.read(header.dictionaries), fields, 0) as TextColumn[];
      this.dictionaries = { header, all: columns.map(({ dictionary }) => dictionary) };
    }
    return this.dictionaries.all;
  }

  private write(fields: readonly Field[], columns: readonly Column[]): Extent {
    scratch.length = 0;
    packColumns(scratch, fields, columns);
    return this.file.append(scratch.written());
  }

  private read(extent: Extent): ByteReader {
    scratch.length = 0;
    scratch.reserve(extent.size);
    return new ByteReader(this.file.read(extent, scratch.data));
  }
}

/** The lineage is negative, so that it differs from any decoder's. */
function lineageOf({ dictionaries }: BlockHeader): number {
  return -1 - dictionaries.offset;
}

function isSmall({ data, ends }: Bytes): boolean {
  return data.length + ends.byteLength <= SHARED_DICTIONARY_BYTES;
}

function sparseWithRowDictionary(sparse: Column, length: number): Column {
  const { rows, column } = nonNullsOf(sparse);
  return sparseColumn(length, { rows, column: withRowDictionary(column as TextColumn) });
}

/** Gives the column a dictionary of its own, with an entry for each row. */
function withRowDictionary({ values, valid, dictionary }: TextColumn): TextColumn {
  const view = viewOf(dictionary.data);
  const text = new ByteWriter(32 * values.length);
  const ends = new Uint32Array(values.length);
  for (let row = 0; row < values.length; row++) {
    if (valid?.[row] !== 0) text.copy(view, startOf(dictionary, values[row]), dictionary.ends[values[row]]);
    ends[row] = text.length;
  }
  return { kind: 'text', values: rowNumbers(values.length), valid, dictionary: { data: text.written(), ends } };
}
