// Checks that every table that an insert reaches would drop a retry of that insert, and would drop nothing else.

import type { Features } from './features.js';
import { identifier, sqlName } from './sql.js';
import type { Insertion, Table, TableDescription } from './table.js';

export interface TableProblem {
  readonly cause: string;
  /** A sentence, which ends with the statement to run if there is one. */
  readonly remedy: string;
}

/** A deduplication window: for how many parts, and for how long, a table remembers their tokens. */
export interface Window {
  readonly parts: number;
  readonly seconds: number;
}

/** The server's default limit on the partitions that one insert writes. */
export const MAX_PARTITIONS = 100;
const USUAL_WINDOW = 1000;
const WEEK_SECONDS = 604_800;
/** Functions that give another value when an insert is retried. */
const VOLATILE = /\b(now|today|yesterday|rand|generate|UTC_?timestamp|current_?(date|timestamp))\w*\(/i;

export const isReplicated = ({ engine }: Table): boolean => /^(Replicated|Shared)/.test(engine);
const isMergeTree = ({ engine }: Table): boolean => engine.endsWith('MergeTree');
const windowSetting = (table: Table): string => `${isReplicated(table) ? '' : 'non_'}replicated_deduplication_window`;

function settingOf(table: Table, name: string, { defaults }: Features, fallback: number): number {
  const explicit = table.engine_full.match(new RegExp(`(?:SETTINGS|,) ${name} = '?(\\w+)`))?.[1];
  const value = explicit ?? (isReplicated(table) ? defaults.replicated[name] : undefined) ?? defaults.plain[name];
  return value === undefined ? fallback : /^\d+$/.test(value) ? Number(value) : Number(/^true$/i.test(value));
}

export function windowOf(table: Table, features: Features): Window {
  if (!isMergeTree(table)) return { parts: 0, seconds: 0 };
  if (!isReplicated(table))
    return { parts: settingOf(table, windowSetting(table), features, 0), seconds: Number.MAX_SAFE_INTEGER };
  return {
    parts: settingOf(table, windowSetting(table), features, USUAL_WINDOW),
    seconds: settingOf(table, 'replicated_deduplication_window_seconds', features, 3600),
  };
}

function engineProblem(table: Table): TableProblem {
  const cause = `${sqlName(table)} is a ${table.engine} table, which cannot be relied on to know a repeated insert`;
  if (!/^(Memory|\w*Log)$/.test(table.engine))
    return { cause, remedy: 'Write straight to a MergeTree table with a deduplication window, such as one behind it.' };
  // Views do not follow a table that is renamed, and a copy computes MATERIALIZED columns anew.
  if (
    table.dependencies_table.length > 0 ||
    table.name.startsWith('.inner') ||
    table.create_table_query.includes(' MATERIALIZED ')
  )
    return {
      cause,
      remedy: `Replace it with a MergeTree that has non_replicated_deduplication_window = ${USUAL_WINDOW}, and create any view that reads or owns it anew.`,
    };
  const [original, copy, old] = ['', '_new', '_old'].map((suffix) => sqlName({ ...table, name: table.name + suffix }));
  const statements = [
    `CREATE TABLE ${copy} AS ${original} ENGINE = MergeTree ORDER BY tuple() SETTINGS non_replicated_deduplication_window = ${USUAL_WINDOW}`,
    `INSERT INTO ${copy} SELECT * FROM ${original}`,
    `RENAME TABLE ${original} TO ${old}, ${copy} TO ${original}`,
  ];
  return { cause, remedy: `While nothing writes to it, mend it with: ${statements.join('; ')}` };
}

/** Finds why `table` would store a retried insert twice. */
export function findWindowProblem(table: Table, features: Features, isInGroup: boolean): TableProblem | undefined {
  if (!isMergeTree(table)) return engineProblem(table);
  const { parts, seconds } = windowOf(table, features);
  // Each partition of an insert takes a slot in the window. In a group, other tasks keep inserting during a takeover.
  const minParts = isInGroup ? USUAL_WINDOW : table.partition_key ? MAX_PARTITIONS : 1;
  const isAsync = !features.deduplicatesAsync && settingOf(table, 'async_insert', features, 0) !== 0;
  const advisedParts = isInGroup ? 10 * USUAL_WINDOW : USUAL_WINDOW;
  const wrong: { name: string; value: number; advised: number }[] = [];
  if (parts < minParts) wrong.push({ name: windowSetting(table), value: parts, advised: advisedParts });
  if (seconds === 0) wrong.push({ name: 'replicated_deduplication_window_seconds', value: 0, advised: WEEK_SECONDS });
  if (isAsync) wrong.push({ name: 'async_insert', value: 1, advised: 0 });
  if (wrong.length === 0) return undefined;
  const changes = wrong.map(({ name, advised }) => `${name} = ${advised}`);
  return {
    cause: `${sqlName(table)} has ${wrong.map(({ name, value }) => `${name} = ${value}`).join(' and ')}`,
    remedy: `Mend it with: ALTER TABLE ${sqlName(table)} MODIFY SETTING ${changes.join(', ')}`,
  };
}

/** Finds the omitted columns whose defaults can move a retried row to another partition, where it is not deduplicated. */
export function findVolatileColumns({ table, columns, given }: Insertion): string[] {
  const volatileIn = (expression: string, rest: typeof columns): string[] => {
    const words = new Set(expression.match(/`[^`]*`|\w+\(?/g)?.map((word) => word.replaceAll('`', '')));
    const others = rest.filter(({ name }) => !words.has(name));
    return rest
      .filter(({ name }) => words.has(name))
      .flatMap(({ name, default_expression: sql }) => (VOLATILE.test(sql) ? name : volatileIn(sql, others)));
  };
  const computed = columns.filter(({ name }) => !given.includes(name));
  return volatileIn(table.partition_key, computed);
}

export function findPartitionProblems(insertion: Insertion): TableProblem[] {
  const [name] = findVolatileColumns(insertion);
  if (name === undefined) return [];
  const cause = `The partition key of ${sqlName(insertion.table)} follows from ${identifier(name)}, whose default can put a repeated insert into another partition`;
  return [{ cause, remedy: 'Give its rows that column, or partition the table by one that they have.' }];
}

export function distinct(tables: readonly Table[]): Table[] {
  return [...new Map(tables.map((table) => [sqlName(table), table])).values()];
}

/** The tables that could mistake new rows for a retry: they get one token for different rows, or go by content. */
function ambiguousTables({ dataTables }: TableDescription, { hasTokens, tellsViewsApart }: Features): Table[] {
  if (!hasTokens) return distinct(dataTables);
  const names = dataTables.map(sqlName);
  return tellsViewsApart ? [] : distinct(dataTables.filter((_, i) => names.indexOf(names[i]) < i));
}

export function findExactlyOnceProblems(
  description: TableDescription,
  features: Features,
  isInGroup: boolean,
  username: string,
): TableProblem[] {
  if (!features.hasTokens)
    return [{ cause: 'It is older than 22.2, and takes no deduplication token', remedy: 'Upgrade it.' }];
  const ambiguous = ambiguousTables(description, features).map((table) => ({
    cause: `Several views fill ${sqlName(table)}, and before 24.7 the server takes the rows of one for a repeat of another's`,
    remedy: 'Upgrade it, or give each view a table of its own.',
  }));
  // A window would make those tables lose rows, so none is advised.
  if (ambiguous.length > 0) return ambiguous;
  return [
    ...distinct(description.dataTables).flatMap((table) => findWindowProblem(table, features, isInGroup) ?? []),
    ...description.viewInserts.flatMap(findPartitionProblems),
    ...description.hiddenTables.map((name) => ({
      cause: `Views lead to ${sqlName(name)}, which is gone, or which this user may not see, so its window is not known`,
      remedy: `If it exists, mend it with: GRANT SHOW TABLES ON ${sqlName(name)} TO ${identifier(username)}`,
    })),
  ];
}

export function findAtLeastOnceProblems(description: TableDescription, features: Features): TableProblem[] {
  return ambiguousTables(description, features)
    .filter((table) => windowOf(table, features).parts > 0)
    .map((table) => ({
      cause: features.hasTokens
        ? `Several views fill ${sqlName(table)}, and before 24.7 its window drops the rows of all but one`
        : `Before 22.2, the window of ${sqlName(table)} drops an insert that equals an earlier one`,
      remedy: `Upgrade the server, or mend it with: ALTER TABLE ${sqlName(table)} MODIFY SETTING ${windowSetting(table)} = 0`,
    }));
}
