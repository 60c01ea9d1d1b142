import type { ClickHouseServer, Settings } from './server.js';
import { insertSettings, TOKEN } from './settings.js';

/** What differs from one server to another. */
export interface Features {
  /** The settings of every insert. */
  readonly settings: Settings;
  /** The server's defaults for a table's settings. */
  readonly defaults: { readonly plain: Settings; readonly replicated: Settings };
  /** Whether the server takes a deduplication token: from 22.2 on. */
  readonly hasTokens: boolean;
  /** Whether two views that fill one table give it different tokens: from 24.7 on. */
  readonly tellsViewsApart: boolean;
  /** Whether asynchronous inserts are deduplicated like the others: from 26.2 on. */
  readonly deduplicatesAsync: boolean;
  /** Whether every float, and the fraction of a time before 1970, is known to be parsed correctly. In 24.8, neither is. */
  readonly parsesExactly: boolean;
  /** The time zone of a DateTime column that names none. */
  readonly zone: string;
  /** The range of Date32 and DateTime64. */
  readonly firstDay: string;
  readonly lastDay: string;
}

async function tableDefaults(server: ClickHouseServer, source: string): Promise<Settings> {
  const rows = await server.selectIfAllowed<{ name: string; value: string }>(
    `SELECT name, value FROM system.${source} WHERE name LIKE '%deduplication_window%' OR name = 'async_insert'`,
  );
  return Object.fromEntries((rows ?? []).map(({ name, value }) => [name, value]));
}

/** The server clamps a time to its range, so two extreme times reveal the range's ends. */
async function dayRange(server: ClickHouseServer): Promise<Pick<Features, 'firstDay' | 'lastDay'>> {
  const clamped = (day: string): string => `substring(toString(toDateTime64('${day} 00:00:00', 0, 'UTC')), 1, 10)`;
  const query = `SELECT ${clamped('0001-01-01')} AS first, ${clamped('9999-12-31')} AS last`;
  const rows = await server.selectIfAllowed<{ first: string; last: string }>(query);
  const { first = '1925-01-01', last = '2283-11-11' } = rows?.[0] ?? {};
  return { firstDay: first, lastDay: last };
}

export async function detectFeatures(server: ClickHouseServer): Promise<Features> {
  const [{ version, zone }] = await server.select<{ version: string; zone: string }>(
    'SELECT version() AS version, timezone() AS zone',
  );
  const [year, month] = version.split('.').map(Number);
  const isAtLeast = (release: number): boolean => year * 100 + month >= release;
  const settings = await insertSettings(server);
  return {
    settings,
    defaults: {
      plain: await tableDefaults(server, 'merge_tree_settings'),
      replicated: await tableDefaults(server, 'replicated_merge_tree_settings'),
    },
    hasTokens: TOKEN in settings,
    tellsViewsApart: isAtLeast(2407),
    deduplicatesAsync: 'deduplicate_insert' in settings,
    parsesExactly: isAtLeast(2611),
    zone,
    ...(await dayRange(server)),
  };
}
