import { checkOptions, checkText } from '../../base/options.js';
import type { ColumnBatch } from '../../columns/batch.js';
import type { Reject } from '../../contracts/context.js';
import type { RejectSink, Sink } from '../../contracts/sink.js';
import { type CsvOptions, encodeCsv } from '../../formats/csv/write.js';
import { encodeJsonLines } from '../../formats/json/write.js';
import { joinLines } from '../../formats/lines.js';
import { encodeParquet } from '../../formats/parquet/write.js';
import { type FileFormat, folderSink } from './folder-sink.js';

function fileSink(caller: string, folder: string, format: FileFormat<ColumnBatch>): Sink {
  checkText(`The folder of ${caller}`, folder);
  return { kind: 'sink', target: folderSink(folder, format, true) };
}

/** Appends Parquet files to a folder, exactly once. */
export function toParquet(folder: string): Sink {
  return fileSink('toParquet', folder, { extension: 'parquet', encode: encodeParquet });
}

/** Appends CSV files to a folder, exactly once. */
export function toCsv(folder: string, options: CsvOptions = {}): Sink {
  checkOptions('toCsv', options, ['rawText']);
  return fileSink('toCsv', folder, { extension: 'csv', encode: (batch) => encodeCsv(batch, options) });
}

/** Appends JSON Lines files to a folder, exactly once. */
export function toJsonLines(folder: string): Sink {
  return fileSink('toJsonLines', folder, { extension: 'jsonl', encode: encodeJsonLines });
}

export function rejectLine({ reason, place, raw, values }: Reject): string {
  const line = JSON.stringify({ reason, position: place ?? null, raw });
  return values === undefined ? line : `${line.slice(0, -1)},"values":${values}}`;
}

export function rejectedFolder(folder: string): RejectSink {
  return folderSink(
    folder,
    { extension: 'jsonl', encode: (rejects) => joinLines(rejects.length, (i) => rejectLine(rejects[i])) },
    false,
  );
}
