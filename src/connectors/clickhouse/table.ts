import { hasCode, MillraceError } from '../../base/errors.js';
import type { TableName } from './options.js';
import type { Server, Settings } from './server.js';

/** A row of system.tables. */
export interface Table {
  readonly database: string;
  readonly name: string;
  readonly engine: string;
  readonly engine_full: string;
  readonly partition_key: string;
  /** The materialized views that read it. */
  readonly dependencies_database: readonly string[];
  readonly dependencies_table: readonly string[];
  /** Where a materialized view writes. Older servers do not say. */
  readonly target_database?: string;
  readonly target_table?: string;
}

/** A row of system.columns. */
export interface TableColumn {
  readonly name: string;
  readonly type: string;
  readonly default_kind: string;
}

const WINDOW = 1000;
/** The server's default for the most partitions that one insert may write. */
const PARTITIONS = 100;

/** A name as SQL, whatever it holds. */
export function identifier(name: string): string {
  return `\`${name.replace(/[\\`]/g, '\\$&')}\``;
}

export function sqlName({ database, name }: TableName): string {
  return database === undefined ? identifier(name) : `${identifier(database)}.${identifier(name)}`;
}

export function missingTable(server: Server, table: string): MillraceError {
  return new MillraceError(
    'SINK_FAILED',
    `${server.name} has no table ${table}, or none that this user may see.\nCorrect the name, or create the table, and run again.`,
  );
}

export async function findTable(server: Server, { database, name }: TableName): Promise<Table | undefined> {
  const [table] = await server.select<Table>(
    `SELECT database, name, engine, engine_full, partition_key, COLUMNS('^(dependencies|target)_(database|table)$')
    FROM system.tables WHERE database = ${database ? '{database:String}' : 'currentDatabase()'} AND name = {name:String}`,
    { name, ...(database && { database }) },
  );
  return table;
}

export async function columnsOf(server: Server, table: Table): Promise<TableColumn[]> {
  const columns = await server.select<TableColumn>(
    'SELECT name, type, default_kind FROM system.columns WHERE database = {database:String} AND table = {name:String}',
    { database: table.database, name: table.name },
  );
  if (columns.length === 0) throw missingTable(server, sqlName(table));
  return columns;
}

const isReplicated = ({ engine }: Table): boolean => /^(Replicated|Shared)/.test(engine);

/** Why `table` would take a repeated insert twice, and what mends that. `defaults` are the server's table settings. */
export function describeDoubling(table: Table, defaults: Settings, isInGroup = false): string | undefined {
  const risk = 'so a crash or a retry can double rows there';
  if (!table.engine.endsWith('MergeTree')) {
    return (
      `${sqlName(table)} is a ${table.engine} table, which cannot be relied on to know a repeated insert, ${risk}. ` +
      'Write straight to a MergeTree table with a deduplication window.'
    );
  }
  // Each partition of an insert takes a place in the window. In a group, the other tasks insert on during a takeover.
  const places = isInGroup ? WINDOW : table.partition_key ? PARTITIONS : 1;
  const needs = isReplicated(table)
    ? [
        { setting: 'replicated_deduplication_window', least: places, stock: WINDOW, advised: WINDOW },
        { setting: 'replicated_deduplication_window_seconds', least: 1, stock: 3600, advised: 604_800 },
      ]
    : [{ setting: 'non_replicated_deduplication_window', least: places, stock: 0, advised: WINDOW }];
  const faults = needs.flatMap(({ setting, least, stock, advised }) => {
    const own = table.engine_full.match(new RegExp(`(?:SETTINGS|,) ${setting} = '?(\\d+)`))?.[1];
    const value = Number(own ?? defaults[setting] ?? stock);
    return value < least ? [{ is: `${setting} = ${value}`, mend: `${setting} = ${advised}` }] : [];
  });
  if (faults.length === 0) return undefined;
  return (
    `${sqlName(table)} has ${faults.map(({ is }) => is).join(' and ')}, ${risk}. ` +
    `Mend it with: ALTER TABLE ${sqlName(table)} MODIFY SETTING ${faults.map(({ mend }) => mend).join(', ')}`
  );
}

async function defaultsFor(server: Server, table: Table): Promise<Settings> {
  const source = `system.${isReplicated(table) ? 'replicated_' : ''}merge_tree_settings`;
  try {
    const rows = await server.select<{ name: string; value: string }>(
      `SELECT name, value FROM ${source} WHERE name LIKE '%deduplication_window%'`,
    );
    return Object.fromEntries(rows.map(({ name, value }) => [name, value]));
  } catch (error) {
    // A user that may only insert need not be allowed to read these.
    if (hasCode(error, 'ACCESS_DENIED')) return {};
    throw error;
  }
}

/** A warning for `table`, and for each table that its materialized views fill, if it would not honour a token. */
export async function* findDoubling(
  server: Server,
  table: Table,
  isInGroup: boolean,
  seen = new Set<string>(),
): AsyncGenerator<string> {
  if (seen.has(sqlName(table))) return;
  seen.add(sqlName(table));
  const next = table.dependencies_table.map((name, i) => ({ database: table.dependencies_database[i], name }));
  if (table.target_table && table.target_database)
    next.push({ database: table.target_database, name: table.target_table });
  // These keep no rows of their own.
  if (table.engine !== 'MaterializedView' && table.engine !== 'Null') {
    const warning = describeDoubling(table, await defaultsFor(server, table), isInGroup);
    if (warning) yield warning;
  }
  for (const name of next) {
    const other = await findTable(server, name);
    if (other) yield* findDoubling(server, other, isInGroup, seen);
  }
}
