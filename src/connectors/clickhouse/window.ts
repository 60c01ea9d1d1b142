// Tells whether an insert in doubt can be retried. A table forgets a token after enough later parts or enough time, and
// would then store the retry twice. A plain table records the token before the part, so after a kill in between it
// would drop the retry.

import { HOUR } from '../../base/time.js';
import { distinct, isReplicated, type Window, windowOf } from './deduplication.js';
import type { Features } from './features.js';
import type { ClickHouseServer } from './server.js';
import { literal, sqlName } from './sql.js';
import type { Table, TableDescription } from './table.js';

/** The tables that an insert reaches, at one moment. It is stored as a block's `.sent` file, so no member is renamed. */
export interface WindowSnapshot {
  readonly time: number;
  /** When the server started, in seconds by its own clock. It may be up to a second late. */
  readonly startedAt?: number;
  readonly tables: readonly (Window & {
    /** The table's name as SQL. */
    readonly name: string;
    /** How many parts the table has ever been given. Absent if the user may not read system.parts. */
    readonly count?: number;
  })[];
}

interface PartCounts {
  readonly startedAt: number;
  readonly counts: readonly [database: string, table: string, plain: string, replicated: string][];
}

/** A plain table numbers its parts in one series, and a replicated one in a series for each partition. */
function countsQuery(tables: readonly Table[]): string {
  const conditions = tables.map(({ database, name }) => `database = ${literal(database)} AND table = ${literal(name)}`);
  const partitions = `SELECT database, table, max(max_block_number) AS last FROM system.parts WHERE ${conditions.join(' OR ') || 0} GROUP BY database, table, partition_id`;
  const counts = `SELECT [database, table, toString(max(last)), toString(sum(last + 1))] AS counted FROM (${partitions}) GROUP BY database, table`;
  return `SELECT toFloat64(now64()) - uptime() AS startedAt, groupArray(counted) AS counts FROM (${counts})`;
}

export class WindowWatcher {
  private canCount = true;

  constructor(
    private readonly server: ClickHouseServer,
    private readonly features: Features,
    private readonly now: () => number,
  ) {}

  async observe({ dataTables }: TableDescription): Promise<WindowSnapshot> {
    const tables = distinct(dataTables);
    const [found] = (this.canCount && (await this.server.selectIfAllowed<PartCounts>(countsQuery(tables)))) || [];
    this.canCount = found !== undefined;
    return {
      time: this.now(),
      // Replicas start at different times, and write a token and its part atomically.
      startedAt: tables.some(isReplicated) ? undefined : found?.startedAt,
      tables: tables.map((table) => {
        const [, , plain = 0, replicated = 0] =
          found?.counts.find(([database, name]) => database === table.database && name === table.name) ?? [];
        const count = found && Number(isReplicated(table) ? replicated : plain);
        return { name: sqlName(table), ...windowOf(table, this.features), count };
      }),
    };
  }
}

/** NaN if either count is unknown. */
function partsSince(before: WindowSnapshot, now: WindowSnapshot, table: string): number {
  const [earlier, later] = [before, now].map(({ tables }) => tables.find(({ name }) => name === table)?.count);
  return Number(later) - Number(earlier);
}

/** Names a table that may have taken an insert since `before`. */
export function findGrownTable(before: WindowSnapshot, now: WindowSnapshot): string | undefined {
  return before.tables.find(({ name }) => !(partsSince(before, now, name) <= 0))?.name;
}

/** Names a table that may have taken an insert since `before`, and forgotten its token. */
export function findExpiredWindow(before: WindowSnapshot, now: WindowSnapshot): string | undefined {
  const waited = now.time - before.time;
  return before.tables.find(({ name, parts, seconds }) => {
    const later = partsSince(before, now, name);
    if (Number.isNaN(later)) return waited > Math.min(HOUR, seconds * 1000);
    // A token's age is counted up to the newest part, so the token of the newest part never expires.
    return later > (waited > seconds * 1000 ? 1 : parts);
  })?.name;
}

/** Whether an insert that was sent after `before` has died with its server, and left nothing but perhaps its token. */
export function wasLostInRestart(before: WindowSnapshot, now: WindowSnapshot): boolean {
  const hasRestarted = Number(now.startedAt) - Number(before.startedAt) > 1.25;
  return hasRestarted && before.tables.every(({ name }) => partsSince(before, now, name) === 0);
}
