import { sameJson } from '../base/json.js';
import { checkChoice } from '../base/options.js';
import { printableLines } from '../base/text.js';
import { type ColumnBatch, namesOf } from '../columns/batch.js';
import { directSink, writeAll } from '../connectors/direct-sinks.js';
import { toCsv, toJsonLines, toParquet } from '../connectors/files/sinks.js';
import type { Sink } from '../contracts/sink.js';
import { encodeCsv } from '../formats/csv/write.js';
import { encodeJsonLines } from '../formats/json/write.js';
import { encodeTable } from '../formats/table.js';
import { type Arguments, refuseAddress, usageError } from './arguments.js';
import { clearStatus } from './terminal.js';

export const PRINT_FORMATS = ['table', 'csv', 'jsonl'] as const;

/** Prints batches to standard output. A CSV header is printed again only when columns are added. */
export function printer(
  format: (typeof PRINT_FORMATS)[number],
  rawText: boolean,
): (batch: ColumnBatch) => Promise<void> {
  let header: string[] | undefined;
  return async (batch) => {
    const isNew = !sameJson(header, namesOf(batch.fields));
    if (batch.length === 0 && !(isNew && format === 'csv')) return;
    header = namesOf(batch.fields);
    clearStatus();
    const encoders = {
      table: () => encodeTable(batch, process.stdout.isTTY),
      csv: () => encodeCsv(batch, { rawText }, isNew),
      jsonl: () => encodeJsonLines(batch),
    };
    const chunks = encoders[format]();
    await writeAll(
      process.stdout,
      process.stdout.isTTY ? Array.from(chunks, (chunk) => printableLines(chunk.toString())) : chunks,
    );
  };
}

export function sinkOf(args: Arguments): Sink {
  const out = args.text('out');
  const rawText = args.has('raw-text');
  if (out === undefined) {
    if (args.text('format') === 'parquet') throw usageError('Parquet is written to a folder: add --out <folder>.');
    const format =
      checkChoice('--format', args.text('format'), PRINT_FORMATS) ?? (process.stdout.isTTY ? 'table' : 'jsonl');
    return { kind: 'sink', target: directSink('stdout', printer(format, rawText)) };
  }
  refuseAddress('--out', out);
  const format = checkChoice('--format', args.text('format'), ['parquet', 'csv', 'jsonl']);
  return format === 'csv' ? toCsv(out, { rawText }) : format === 'jsonl' ? toJsonLines(out) : toParquet(out);
}
