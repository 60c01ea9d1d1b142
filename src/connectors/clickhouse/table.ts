import { MillraceError } from '../../base/errors.js';
import type { TableName } from './options.js';
import type { ClickHouseServer } from './server.js';
import { literal, NAME_PATTERN as NAME, sqlName, unquote } from './sql.js';

/** A row of system.tables. */
export interface Table {
  readonly database: string;
  readonly name: string;
  readonly uuid?: string;
  readonly engine: string;
  readonly engine_full: string;
  readonly partition_key: string;
  readonly create_table_query: string;
  /** The materialized views that read the table. */
  readonly dependencies_database: readonly string[];
  readonly dependencies_table: readonly string[];
  /** Where a materialized view writes. Only recent servers say. */
  readonly target_table?: string;
}

/** A row of system.columns. */
export interface TableColumn {
  readonly name: string;
  readonly type: string;
  readonly default_kind: string;
  readonly default_expression: string;
}

/** A table, and the names of the columns that an insert gives it. */
export interface Insertion {
  readonly table: Table;
  readonly columns: readonly TableColumn[];
  readonly given: readonly string[];
}

/** A table, and what an insert into it reaches through materialized views. */
export interface TableDescription {
  readonly table: Table;
  readonly columns: readonly TableColumn[];
  /** The tables that store the rows. A table is listed once for each path of views that leads to it. */
  readonly dataTables: readonly Table[];
  /** The inserts that views make into partitioned tables. */
  readonly viewInserts: readonly Insertion[];
  /** The views, and the tables of views, that this user cannot see. */
  readonly hiddenTables: readonly TableName[];
}

const VIEW_TARGET = new RegExp(`^CREATE MATERIALIZED VIEW ${NAME}\\.${NAME} TO ${NAME}\\.${NAME}`, 's');

async function findTable(server: ClickHouseServer, { database, name }: TableName): Promise<Table | undefined> {
  const [table] = await server.select<Table>(
    `SELECT * FROM system.tables WHERE database = ${database ? literal(database) : 'currentDatabase()'} AND name = ${literal(name)}`,
  );
  return table;
}

function columnsOf(server: ClickHouseServer, { database, name }: Table): Promise<TableColumn[]> {
  return server.select<TableColumn>(
    'SELECT name, type, default_kind, default_expression FROM system.columns ' +
      `WHERE database = ${literal(database)} AND table = ${literal(name)}`,
  );
}

/** The table that a view writes to. A view without `TO` has an inner table of its own. */
function viewTargetOf(view: Table): TableName {
  const [, , , database, name] = VIEW_TARGET.exec(view.create_table_query) ?? [];
  if (name) return { database: unquote(database), name: unquote(name) };
  const hasId = /[1-9a-f]/.test(view.uuid ?? '');
  return {
    database: view.database,
    name: view.target_table || (hasId ? `.inner_id.${view.uuid}` : `.inner.${view.name}`),
  };
}

export async function describeTable(server: ClickHouseServer, name: TableName): Promise<TableDescription> {
  const table = await findTable(server, name);
  if (!table) {
    throw new MillraceError(
      'SINK_FAILED',
      `${server.name} has no table ${sqlName(name)}, or none that this user may see.\nCorrect the name, or create the table, and run again.`,
    );
  }
  const columns = await columnsOf(server, table);
  const dataTables: Table[] = [];
  const viewInserts: Insertion[] = [];
  const hiddenTables: TableName[] = [];
  const visit = async (current: Table, path: readonly string[]): Promise<void> => {
    const { engine, dependencies_database: databases, dependencies_table: views } = current;
    const next: TableName[] = views.map((name, i) => ({ database: databases[i], name }));
    if (engine === 'MaterializedView') next.push(viewTargetOf(current));
    else if (engine !== 'Null') dataTables.push(current);
    for (const name of next.filter((name) => !path.includes(sqlName(name)))) {
      const other = await findTable(server, name);
      if (other?.partition_key && other.engine !== 'MaterializedView') {
        const given = (await columnsOf(server, current)).map((column) => column.name);
        // A user who may see a view but not its columns is shown none.
        if (given.length > 0) viewInserts.push({ table: other, columns: await columnsOf(server, other), given });
      }
      if (other) await visit(other, [...path, sqlName(other)]);
      else hiddenTables.push(name);
    }
  };
  await visit(table, [sqlName(table)]);
  return { table, columns, dataTables, viewInserts, hiddenTables };
}
