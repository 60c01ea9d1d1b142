import { hasScheme } from '../base/addresses.js';
import { sameJson } from '../base/json.js';
import { checkChoice } from '../base/options.js';
import { printableLines } from '../base/text.js';
import { type ColumnBatch, namesOf } from '../columns/batch.js';
import { clickHouseOptionsOf, toClickHouse } from '../connectors/clickhouse/sink.js';
import { toDelta } from '../connectors/delta/sink.js';
import { directSink, writeAll } from '../connectors/direct-sinks.js';
import { day, type Partition } from '../connectors/folders/partitions.js';
import { toCsv, toJsonLines, toParquet } from '../connectors/folders/sinks.js';
import { kafkaSink } from '../connectors/kafka/connectors.js';
import { COMPRESSIONS, checkSinkOptions, isSameTopic } from '../connectors/kafka/options.js';
import { SCHEMES as POSTGRES_SCHEMES } from '../connectors/postgres/login.js';
import { postgresOptionsOf, specOf } from '../connectors/postgres/options.js';
import { postgresSink } from '../connectors/postgres/sink.js';
import type { Warn } from '../contracts/context.js';
import type { Sink } from '../contracts/sink.js';
import { encodeCsv } from '../formats/csv/write.js';
import { splitRoles } from '../formats/inference/roles.js';
import { encodeJsonLines } from '../formats/json/write.js';
import { encodeTextTable } from '../formats/text-table.js';
import { isS3 } from '../storage/locations.js';
import { optionalDuration } from '../stream/chain.js';
import { isClickHouse, isKafka, kafkaFormat, kafkaOptionsOf } from './addresses.js';
import { type Arguments, refuseAddress, usageError } from './arguments.js';
import { clearStatus } from './terminal.js';

export const RAW_TEXT_FLAG = ['', 'In CSV, do not guard text that a spreadsheet would run as a formula'] as const;
export const PRINT_FORMATS = ['table', 'csv', 'jsonl'] as const;

/** Prints batches to standard output. A CSV header is printed again only when columns are added. */
export function createPrinter(
  format: (typeof PRINT_FORMATS)[number],
  rawText: boolean,
): (batch: ColumnBatch, warn: Warn) => Promise<void> {
  let header: string[] | undefined;
  return async (batch, warn) => {
    const isNew = !sameJson(header, namesOf(batch.fields));
    if (batch.length === 0 && !(isNew && format === 'csv')) return;
    header = namesOf(batch.fields);
    clearStatus();
    const encoders = {
      table: () => encodeTextTable(batch, process.stdout.isTTY),
      csv: () => encodeCsv(batch, { rawText }, warn, { header: isNew }),
      jsonl: () => encodeJsonLines(batch),
    };
    const chunks = encoders[format]();
    await writeAll(
      process.stdout,
      process.stdout.isTTY ? Array.from(chunks, (chunk) => printableLines(chunk.toString())) : chunks,
    );
  };
}

/** `keyOf` gives the job's first key column, once that is known. */
export function sinkOf(args: Arguments, keyOf: () => string | undefined): Sink {
  const out = args.text('out');
  const rawText = args.has('raw-text');
  refuseUnusedServerFlags(args, out);
  if (out === undefined) {
    if (args.text('format') === 'delta') throw usageError('A Delta table is a folder: add --out <folder>.');
    if (args.text('format') === 'parquet') throw usageError('Parquet is written to a folder: add --out <folder>.');
    const format =
      checkChoice('--format', args.text('format'), PRINT_FORMATS) ?? (process.stdout.isTTY ? 'table' : 'jsonl');
    const print = createPrinter(format, rawText);
    return { kind: 'sink', target: directSink<ColumnBatch>('stdout', (batch, _, { warn }) => print(batch, warn)) };
  }
  if (isKafka(out) || isClickHouse(out) || isPostgres(out)) return serverSink(out, args, keyOf);
  if (!isS3(out)) refuseAddress('--out', out, 's3://, kafka://, clickhouse:// or postgres://');
  const format = checkChoice('--format', args.text('format'), ['parquet', 'delta', 'csv', 'jsonl']);
  const options = {
    partitionBy: args.all('partition-by').flatMap((text) => partitionsOf(text, args.text('zone'))),
    rollAfter: optionalDuration(args.text('roll-after'), '--roll-after'),
  };
  if (format === 'delta') return toDelta(out, options);
  return format === 'csv'
    ? toCsv(out, { ...options, rawText })
    : (format === 'jsonl' ? toJsonLines : toParquet)(out, options);
}

const isPostgres = (out: string | undefined): boolean => hasScheme(out, ...POSTGRES_SCHEMES);

function refuseUnusedServerFlags(args: Arguments, out: string | undefined): void {
  const unused = ['compression', 'record-name'].find((flag) => args.has(flag));
  if (unused && !isKafka(out)) throw usageError(`--${unused} needs --out kafka://….`);
  if (args.has('upsert-key') && !isPostgres(out)) throw usageError('--upsert-key needs --out postgres://….');
  if (args.has('at-least-once') && !isClickHouse(out) && !isKafka(out))
    throw usageError('--at-least-once needs --out clickhouse://… or kafka://….');
}

function serverSink(out: string, args: Arguments, keyOf: () => string | undefined): Sink {
  const forFolders = ['partition-by', 'roll-after', 'raw-text', ...(isKafka(out) ? [] : ['format'])].find((flag) =>
    args.has(flag),
  );
  if (forFolders) throw usageError(`--${forFolders} is for a folder, and does not go with this --out.`);
  if (isPostgres(out)) return tableSink(out, args.all('upsert-key'));
  if (!isKafka(out)) return toClickHouse({ ...clickHouseOptionsOf(out), atLeastOnce: args.has('at-least-once') });
  const inputFormat = args.inputs.some(isKafka) ? kafkaFormat(args, 'input-format') : undefined;
  const format = kafkaFormat(args, 'format', inputFormat);
  const options = {
    ...kafkaOptionsOf(out, args, format),
    compression: checkChoice('--compression', args.text('compression'), COMPRESSIONS),
    recordName: args.text('record-name'),
    atLeastOnce: args.has('at-least-once'),
  };
  checkSinkOptions('Kafka', options);
  const input = inputFormat && kafkaOptionsOf(args.inputs[0], args, inputFormat);
  if (input && isSameTopic(options, input))
    throw usageError('--out is the input too, so the job would read its own output. Name another topic.');
  const keepsValues = format === inputFormat && !args.has('flag') && !args.has('record-name');
  return kafkaSink(options, { keepsValues, keyOf, copiesFrom: input?.topic });
}

/** The key is resolved as that of --key is, once the columns are known. */
function tableSink(out: string, key: readonly string[]): Sink {
  const keyAmong = (names: readonly string[]): readonly string[] => splitRoles({ key, time: [], value: [] }, names).key;
  const spec = { ...specOf(postgresOptionsOf(out)), keyAmong, isInferred: true };
  return { kind: 'sink', target: postgresSink(spec, '--upsert-key') };
}

/** Parses --partition-by: columns, `day(col)` and `day(col, zone)`, with commas between them. */
function partitionsOf(text: string, defaultZone: string | undefined): Partition[] {
  return Array.from(
    text.matchAll(/\s*(?:day\(([^,]+?)(?:,([^,]+?))?\)|([^,]+?))\s*(?:,|$)/g),
    ([, time, zone, column]) => column ?? day(time.trim(), zone?.trim() ?? defaultZone),
  );
}
