import { bufferOf } from '../../base/bytes.js';
import { type ColumnBatch, type Field, namesOf } from '../../columns/batch.js';
import { selectColumns } from '../../columns/reshape.js';
import { jsonAsTextMetadata } from '../../formats/parquet/footer-metadata.js';
import { readFooter } from '../../formats/parquet/read-back.js';
import { encodeParquetOnThread } from '../../formats/parquet/write-on-thread.js';
import type { NewFile } from '../folders/output-directory.js';
import { Partitioning } from '../folders/partitions.js';
import { dataFieldsOf, TYPE_KEY } from './columns/types.js';
import type { StringMap } from './log/actions.js';
import { findColumn } from './log/schema.js';
import type { Snapshot } from './log/snapshot.js';
import { indexedColumns } from './properties.js';
import type { FileFacts } from './receipt.js';
import { statisticsOf } from './statistics.js';

/** How a table's data files are written. It is fixed when made, though the snapshot moves on. */
export class FileFormat {
  /** All columns that a file may have. */
  readonly fields: readonly Field[];
  /** For a file's footer. Polars fails on Parquet's type JSON in a table, so such a column is plain text with a flag. */
  readonly keyValues: Readonly<Record<string, string>>;
  private readonly indexed: ReadonlySet<string>;

  constructor(table: Snapshot) {
    this.fields = dataFieldsOf(table);
    const json = table.fields.filter(({ metadata }) => metadata?.[TYPE_KEY] === 'json');
    this.keyValues = jsonAsTextMetadata(json.map(({ name }) => ({ name, type: 'json', nullable: true })));
    this.indexed = new Set(namesOf(this.fields.slice(0, indexedColumns(table))));
  }

  /** Passes a file's parts on, of which the last has the whole footer, and then tells the file's size and statistics. */
  async *measure(
    parts: AsyncIterable<Uint8Array>,
    tell: (facts: Omit<FileFacts, 'partitionValues'>) => void,
  ): AsyncGenerator<Uint8Array> {
    let size = 0;
    let last: Uint8Array = new Uint8Array(0);
    for await (last of parts) {
      size += last.length;
      yield last;
    }
    tell({ size, stats: statisticsOf(readFooter(bufferOf(last), this.fields).groups, this.indexed) });
  }
}

/** A file for one partition of a batch. It has its `facts` once it is encoded. */
export interface DataFile extends NewFile {
  facts?: FileFacts;
}

/** `rows` are those that `conform` gives. As with other writers, the files lack the partition columns. */
export function dataFilesOf(rows: ColumnBatch, table: Snapshot): DataFile[] {
  if (rows.length === 0) return [];
  const format = new FileFormat(table);
  const { partitionColumns } = table.metaData;
  const levels = partitionColumns.map((name) => findColumn(table.fields, name));
  return new Partitioning(levels.map((level) => level?.name ?? '')).split(rows).map((partition) => {
    const partitionValues: StringMap = Object.fromEntries(
      partition.values.map((text, i) => [
        partitionColumns[i],
        levels[i]?.type === 'timestamp_ntz' ? (text?.replace('T', ' ') ?? null) : text,
      ]),
    );
    const file: DataFile = {
      subfolder: partition.subfolder,
      encode: () =>
        format.measure(
          encodeParquetOnThread(selectColumns(partition.rows, namesOf(format.fields)), format.keyValues),
          (facts) => {
            file.facts = { partitionValues, ...facts };
          },
        ),
    };
    return file;
  });
}
