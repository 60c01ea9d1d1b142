// pandas, Polars, DuckDB and Spark each guess a partition column's type from the folders' names, and pandas refuses a file
// whose own column has another. So text is declared as pandas guesses it, as a dictionary, and other types are left out.
import { type ColumnBatch, type Field, namesOf, nullColumn } from '../../columns/batch.js';
import { selectColumns, sliceRows } from '../../columns/reshape.js';
import { jsonAsTextMetadata, pandasMetadata } from '../../formats/parquet/footer-metadata.js';
import { encodeParquet } from '../../formats/parquet/write.js';
import { isCut, type Level, type Part, type Partitioning } from './partitions.js';
import type { NewFile, Staging } from './staging.js';

/** Starts the name of an empty file in a folder of this layout. A letter follows for each level: `c`olumn or `d`ay. */
export const LAYOUT_START = '.millrace-layout-';

const TEXT_VALUE = '__TEXT__';
const NUMBER = /^\s*[+-]?(?:[\d.]+(?:e[+-]?\d+)?[df]?|0x[\da-f]+|nan|infinity)?\s*$/i;
const DOUBLE_DIGITS = 15;
const PLACEHOLDER: Field = { name: '_empty', type: 'boolean', nullable: true };

/** `texts` are the text columns that have a folder which no reader takes for a number. */
export type StoredLayout = { readonly texts: readonly string[] };

/** Text, and what a reader would not get back from a name, such as bytes or a decimal that no double holds. */
function isText({ field: { type, logical }, zone }: Level): boolean {
  if (zone || logical?.kind === 'date') return false;
  return logical?.kind === 'decimal' ? logical.precision > DOUBLE_DIGITS : type === 'string' || type === 'json';
}

/** The files of a Parquet folder. One that format 1 began has all columns in its files, and stays so. */
export class ParquetLayout {
  constructor(
    private readonly partitioning: Partitioning,
    public stored: StoredLayout,
  ) {}

  /** For a sink's first batch. Undefined if the folder has files of the earlier layout. */
  static async claim(staging: Staging, partitioning: Partitioning): Promise<ParquetLayout | undefined> {
    // In this order, since another task of the group writes the marker and then its files.
    const hasFiles = (await staging.list('')).some((name) => /^part-|^[^.].*=/.test(name));
    if (hasFiles && (await staging.list(LAYOUT_START)).length === 0) return undefined;
    await staging.touch(LAYOUT_START + partitioning.letters);
    return new ParquetLayout(partitioning, { texts: [] });
  }

  filesOf(batch: ColumnBatch): NewFile[] {
    const levels = this.partitioning.resolve(batch.fields);
    const dictionaries = levels.filter(isText).map(({ label }) => label);
    const fields = batch.fields.map(
      (field): Field => (dictionaries.includes(field.name) ? { ...field, type: 'string', logical: undefined } : field),
    );
    const parts = this.partitioning.split(batch);
    const metadata = pandasMetadata(
      levels.map(({ field, label, zone }) => (zone ? { name: label, type: 'string', nullable: true } : field)),
    );
    const own = jsonAsTextMetadata(levels.map(({ field }) => field));
    return [...parts, ...this.textHint(levels, parts)].map(({ subfolder, rows }) => ({
      subfolder,
      encode: () =>
        encodeParquet(withoutNamed({ ...rows, fields }, levels, subfolder), own, { dictionaries, metadata }),
    }));
  }

  /** A file without rows, under a name that is no number. Without one, readers take the text '007' for 7, or refuse it. */
  private textHint(levels: readonly Level[], parts: readonly Part[]): Part[] {
    const names = parts[0].subfolder.split('/');
    for (const [i, level] of levels.entries()) {
      if (!isText(level) || this.stored.texts.includes(level.label)) continue;
      const values = parts.flatMap((part) => part.values[i] ?? []);
      if (values.length > 0) this.stored = { texts: [...this.stored.texts, level.label] };
      if (values.length > 0 && values.every((value) => NUMBER.test(value)))
        names[i] = names[i].replace(/=.*/, `=${TEXT_VALUE}`);
    }
    const subfolder = names.join('/');
    return subfolder === parts[0].subfolder ? [] : [{ ...parts[0], subfolder, rows: sliceRows(parts[0].rows, 0, 0) }];
  }
}

/** Without the columns that are no text, and that the subfolder's name has whole. */
function withoutNamed(rows: ColumnBatch, levels: readonly Level[], subfolder: string): ColumnBatch {
  const names = subfolder.split('/');
  const named = levels
    .filter((level, i) => !level.zone && !isText(level) && !isCut(names[i]))
    .map(({ label }) => label);
  const kept = namesOf(rows.fields).filter((name) => !named.includes(name));
  if (kept.length > 0) return selectColumns(rows, kept);
  // DuckDB refuses a file that has no column.
  return { fields: [PLACEHOLDER], columns: [nullColumn(PLACEHOLDER.type, rows.length)], length: rows.length };
}
