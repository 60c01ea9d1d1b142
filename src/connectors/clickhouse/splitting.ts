// Splits a refused insert into smaller ones. That is safe only if the server has written none of its rows.

import { MAX_PARTITIONS } from './deduplication.js';
import type { RefusedQueryError } from './errors.js';
import type { ClickHouseServer, Settings } from './server.js';
import { identifier, literal } from './sql.js';
import type { TableDescription } from './table.js';

interface RefusedInsert {
  readonly server: ClickHouseServer;
  readonly description: TableDescription;
  readonly settings: Settings;
  readonly columns: readonly string[];
  readonly lines: readonly string[];
}

/** Whether smaller inserts could help, and no row of the refused insert is in any table. */
export function canSplit(refusal: RefusedQueryError, { table, columns }: TableDescription): boolean {
  if (refusal.isInView) return false;
  if (!refusal.isCausedByValue) return refusal.isTooLarge || refusal.partitionLimit !== undefined;
  if (!table.partition_key) return true;
  // Defaults are computed first, but keys, indexes, projections and the engine's checks only as each partition is written.
  const name = refusal.failedFunction;
  if (!name) return refusal.isInInputCheck;
  const callsIn = (text: string): number => text.split(`${name}(`).length - 1;
  const inDefaults = callsIn(columns.map((column) => column.default_expression).join());
  return inDefaults > 0 && inDefaults + callsIn(table.partition_key) === callsIn(table.create_table_query);
}

/** Each row's partition, as the server works it out. Undefined if the server cannot be asked. */
async function partitionsOf(insert: RefusedInsert): Promise<string[] | undefined> {
  const { server, description, settings, columns, lines } = insert;
  const given = description.columns.filter(({ name }) => columns.includes(name));
  const computed = description.columns
    .filter((column) => !given.includes(column) && column.default_expression)
    .map(({ name, type, default_expression: sql }) => `CAST(${sql}, ${literal(type)}) AS ${identifier(name)}`);
  const structure = given.map(({ name, type }) => `${identifier(name)} ${type}`).join(', ');
  const query =
    `${computed.length > 0 ? `WITH ${computed.join(', ')} ` : ''}SELECT toString(tuple(${description.table.partition_key})) AS millrace_partition ` +
    `FROM format(JSONEachRow, ${literal(structure)}, ${literal(lines.join('\n'))})`;
  const limits = { max_threads: '1', max_query_size: String(Buffer.byteLength(query) + 1000) };
  const found = await server.selectIfAllowed<{ millrace_partition: string }>(query, { ...settings, ...limits });
  return found?.length === lines.length ? found.map((row) => row.millrace_partition) : undefined;
}

/** Numbers each row with its smaller insert: by whole partitions if there were too many, and otherwise by halves. */
export async function splitInsert(refusal: RefusedQueryError, insert: RefusedInsert): Promise<number[]> {
  const limit = Math.min(MAX_PARTITIONS, refusal.partitionLimit ?? 0);
  const partitions = (limit > 0 && (await partitionsOf(insert))) || [];
  const numbers = new Map([...new Set(partitions)].map((partition, i) => [partition, Math.floor(i / limit)]));
  if (numbers.size > limit) return partitions.map((partition) => numbers.get(partition) as number);
  return insert.lines.map((_, i) => Math.floor((2 * i) / insert.lines.length));
}
