import { type Duration, parseDuration } from '../../base/duration.js';
import { checkOptions } from '../../base/options.js';
import type { Sink, SinkFor, SinkProvider } from '../../contracts/sink.js';
import { type CsvOptions, encodeCsv } from '../../formats/csv/write.js';
import { encodeJsonLines } from '../../formats/json/write.js';
import { encodeParquetOnThread } from '../../formats/parquet/write-on-thread.js';
import { checkLocation } from '../../storage/locations.js';
import { type FolderSpec, FolderWriter, isReceiptOf } from './folder-writer.js';
import { openDirectory } from './open-directory.js';
import { type Partition, Partitioning } from './partitions.js';
import type { FolderReceipt } from './receipts.js';

export interface FolderOptions<Name extends string = string> {
  /** Writes into Hive-style subfolders, such as `usr=ada/ts_day=2024-01-31`. */
  readonly partitionBy?: Partition<Name> | readonly Partition<Name>[];
  /** Keeps rows back for this long, or until the query stops, and then publishes them as one file. */
  readonly rollAfter?: Duration;
}

/** Checks the arguments that all sinks with a folder have. */
export function folderSettings(
  caller: string,
  folder: string,
  options: FolderOptions,
  formatOptions: readonly string[] = [],
): Pick<FolderSpec, 'partitioning' | 'rollAfter'> {
  checkLocation(`The folder of ${caller}`, folder);
  checkOptions(caller, options, ['partitionBy', 'rollAfter', ...formatOptions]);
  return {
    partitioning: new Partitioning(options.partitionBy),
    rollAfter: parseDuration(options.rollAfter ?? 0, 'rollAfter'),
  };
}

export function folderSink(
  caller: string,
  format: Pick<FolderSpec, 'folder' | 'extension' | 'encode'>,
  options: FolderOptions,
  formatOptions: readonly string[] = [],
): Sink {
  const spec = { ...format, ...folderSettings(caller, format.folder, options, formatOptions) };
  const target: SinkProvider<FolderReceipt> = {
    type: format.extension,
    folder: format.folder,
    check: (fields) => void spec.partitioning.resolve(fields),
    ownsReceipt: (receipt, disk) => isReceiptOf(format.folder, receipt, disk),
    async open(context) {
      const writer = new FolderWriter(spec, await openDirectory(format.folder, format.extension, context), context);
      await writer.checkFolder();
      return writer;
    },
  };
  return { kind: 'sink', target };
}

/** Appends Parquet files to a folder, exactly once. */
export function toParquet<const Name extends string = never>(
  folder: string,
  options: FolderOptions<Name> = {},
): SinkFor<NoInfer<Name>> {
  return folderSink(
    'toParquet',
    { folder, extension: 'parquet', encode: (rows) => encodeParquetOnThread(rows) },
    options,
  );
}

/** Appends CSV files to a folder, exactly once. */
export function toCsv<const Name extends string = never>(
  folder: string,
  options: FolderOptions<Name> & CsvOptions = {},
): SinkFor<NoInfer<Name>> {
  return folderSink(
    'toCsv',
    { folder, extension: 'csv', encode: (rows, warn) => encodeCsv(rows, options, warn) },
    options,
    ['rawText'],
  );
}

/** Appends JSON Lines files to a folder, exactly once. */
export function toJsonLines<const Name extends string = never>(
  folder: string,
  options: FolderOptions<Name> = {},
): SinkFor<NoInfer<Name>> {
  return folderSink('toJsonLines', { folder, extension: 'jsonl', encode: (rows) => encodeJsonLines(rows) }, options);
}
