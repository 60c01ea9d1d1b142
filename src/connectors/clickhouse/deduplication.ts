// Whether the tables that an insert reaches would know a repeat of it, and take every insert that is none.

import type { Features } from './features.js';
import { identifier, sqlName } from './sql.js';
import type { Insertion, Table, TableDescription } from './table.js';

/** `mend` is a sentence, which ends with the statement to run where there is one. */
export interface TableProblem {
  readonly cause: string;
  readonly remedy: string;
}

/** How many parts a table remembers the tokens of, and for how long. */
export interface Window {
  readonly parts: number;
  readonly seconds: number;
}

/** The server's default for the most partitions that one insert may write. */
export const PARTITIONS = 100;
const WINDOW = 1000;
const WEEK = 604_800;
/** Functions whose value is another when an insert is repeated. */
const UNSTEADY = /\b(now|today|yesterday|rand|generate|UTC_?timestamp|current_?(date|timestamp))\w*\(/i;

export const isReplicated = ({ engine }: Table): boolean => /^(Replicated|Shared)/.test(engine);
const isMergeTree = ({ engine }: Table): boolean => engine.endsWith('MergeTree');
const windowSetting = (table: Table): string => `${isReplicated(table) ? '' : 'non_'}replicated_deduplication_window`;

function settingOf(table: Table, name: string, { defaults }: Features, stock: number): number {
  const own = table.engine_full.match(new RegExp(`(?:SETTINGS|,) ${name} = '?(\\w+)`))?.[1];
  const value = own ?? (isReplicated(table) ? defaults.replicated[name] : undefined) ?? defaults.plain[name];
  return value === undefined ? stock : /^\d+$/.test(value) ? Number(value) : Number(/^true$/i.test(value));
}

export function windowOf(table: Table, features: Features): Window {
  if (!isMergeTree(table)) return { parts: 0, seconds: 0 };
  if (!isReplicated(table))
    return { parts: settingOf(table, windowSetting(table), features, 0), seconds: Number.MAX_SAFE_INTEGER };
  return {
    parts: settingOf(table, windowSetting(table), features, WINDOW),
    seconds: settingOf(table, 'replicated_deduplication_window_seconds', features, 3600),
  };
}

function engineFault(table: Table): TableProblem {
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
      remedy: `Replace it with a MergeTree that has non_replicated_deduplication_window = ${WINDOW}, and create any view that reads or owns it anew.`,
    };
  const [own, copy, old] = ['', '_new', '_old'].map((end) => sqlName({ ...table, name: table.name + end }));
  const statements = [
    `CREATE TABLE ${copy} AS ${own} ENGINE = MergeTree ORDER BY tuple() SETTINGS non_replicated_deduplication_window = ${WINDOW}`,
    `INSERT INTO ${copy} SELECT * FROM ${own}`,
    `RENAME TABLE ${own} TO ${old}, ${copy} TO ${own}`,
  ];
  return { cause, remedy: `While nothing writes to it, mend it with: ${statements.join('; ')}` };
}

/** Why `table` would take a repeated insert twice. */
export function findWindowProblem(table: Table, features: Features, isInGroup: boolean): TableProblem | undefined {
  if (!isMergeTree(table)) return engineFault(table);
  const { parts, seconds } = windowOf(table, features);
  // Each partition of an insert takes a place in the window. In a group, the other tasks insert on during a takeover.
  const least = isInGroup ? WINDOW : table.partition_key ? PARTITIONS : 1;
  const isAsync = !features.deduplicatesAsync && settingOf(table, 'async_insert', features, 0) !== 0;
  const wrong = [
    { isWrong: parts < least, name: windowSetting(table), value: parts, advised: isInGroup ? 10 * WINDOW : WINDOW },
    { isWrong: seconds === 0, name: 'replicated_deduplication_window_seconds', value: 0, advised: WEEK },
    { isWrong: isAsync, name: 'async_insert', value: 1, advised: 0 },
  ].filter(({ isWrong }) => isWrong);
  if (wrong.length === 0) return undefined;
  const changes = wrong.map(({ name, advised }) => `${name} = ${advised}`);
  return {
    cause: `${sqlName(table)} has ${wrong.map(({ name, value }) => `${name} = ${value}`).join(' and ')}`,
    remedy: `Mend it with: ALTER TABLE ${sqlName(table)} MODIFY SETTING ${changes.join(', ')}`,
  };
}

/** The columns that are not given, and whose defaults can change a row's partition. The server knows a repeat only within one. */
export function findVolatileColumns({ table, columns, given }: Insertion): string[] {
  const unsteadyIn = (expression: string, rest: typeof columns): string[] => {
    const words = new Set(expression.match(/`[^`]*`|\w+\(?/g)?.map((word) => word.replaceAll('`', '')));
    const others = rest.filter(({ name }) => !words.has(name));
    return rest
      .filter(({ name }) => words.has(name))
      .flatMap(({ name, default_expression: own }) => (UNSTEADY.test(own) ? name : unsteadyIn(own, others)));
  };
  const computed = columns.filter(({ name }) => !given.includes(name));
  return unsteadyIn(table.partition_key, computed);
}

export function findPartitionProblems(insertion: Insertion): TableProblem[] {
  const [name] = findVolatileColumns(insertion);
  if (name === undefined) return [];
  const cause = `The partition key of ${sqlName(insertion.table)} follows from ${identifier(name)}, whose default can put a repeated insert into another partition`;
  return [{ cause, remedy: 'Give its rows that column, or partition the table by one that they have.' }];
}

export const distinct = (tables: readonly Table[]): Table[] => [
  ...new Map(tables.map((t) => [sqlName(t), t])).values(),
];

/** The tables to which this server would give one token for different rows, or none, so that it goes by their content. */
function confusedTables({ dataTables }: TableDescription, { hasTokens, tellsViewsApart }: Features): Table[] {
  if (!hasTokens) return distinct(dataTables);
  const names = dataTables.map(sqlName);
  return tellsViewsApart ? [] : distinct(dataTables.filter((_, i) => names.indexOf(names[i]) < i));
}

/** What keeps inserts from being exactly once. */
export function findExactlyOnceProblems(
  description: TableDescription,
  features: Features,
  isInGroup: boolean,
  username: string,
): TableProblem[] {
  if (!features.hasTokens)
    return [{ cause: 'It is older than 22.2, and takes no deduplication token', remedy: 'Upgrade it.' }];
  const confused = confusedTables(description, features).map((table) => ({
    cause: `Several views fill ${sqlName(table)}, and before 24.7 the server takes the rows of one for a repeat of another's`,
    remedy: 'Upgrade it, or give each view a table of its own.',
  }));
  // A window would make those tables lose rows, so none is advised.
  if (confused.length > 0) return confused;
  return [
    ...distinct(description.dataTables).flatMap((table) => findWindowProblem(table, features, isInGroup) ?? []),
    ...description.viewInserts.flatMap(findPartitionProblems),
    ...description.hiddenTables.map((name) => ({
      cause: `Views lead to ${sqlName(name)}, which is gone, or which this user may not see, so its window is not known`,
      remedy: `If it exists, mend it with: GRANT SHOW TABLES ON ${sqlName(name)} TO ${identifier(username)}`,
    })),
  ];
}

/** What keeps inserts from being at least once. */
export function findAtLeastOnceProblems(description: TableDescription, features: Features): TableProblem[] {
  return confusedTables(description, features)
    .filter((table) => windowOf(table, features).parts > 0)
    .map((table) => ({
      cause: features.hasTokens
        ? `Several views fill ${sqlName(table)}, and before 24.7 its window drops the rows of all but one`
        : `Before 22.2, the window of ${sqlName(table)} drops an insert that equals an earlier one`,
      remedy: `Upgrade the server, or mend it with: ALTER TABLE ${sqlName(table)} MODIFY SETTING ${windowSetting(table)} = 0`,
    }));
}
