// Checks that the table can take the rows, and makes it or adds to it where that is the sink's to do.

import { errorWithRemedy, type MillraceError } from '../../base/errors.js';
import { listOf, quote } from '../../base/text.js';
import type { Field } from '../../columns/batch.js';
import { namesOf } from '../../columns/batch.js';
import type { Warn } from '../../contracts/context.js';
import { describeTable, type Place, type Table, type TableColumn } from './catalog.js';
import {
  bindColumns,
  type ColumnBinding,
  matchColumns,
  obstacleOf,
  type Surplus,
  tableMismatch,
} from './column-bindings.js';
import { explainRefusal, StatementError } from './errors.js';
import type { StagedBatch } from './receipt.js';
import { BEGIN, type PostgresServer } from './server.js';
import { columnNameFor, identifier, literal, sqlName, type TableName } from './sql.js';
import { naturalType } from './values.js';

/** A table with this comment gains the columns that its rows gain. Users' databases store it, so it must never change. */
const OWN_COMMENT = 'millrace adds columns to this table';
/** The server allows 1,600, and the temporary tables need five of their own. */
const MAX_COLUMNS = 1595;
/** What the loser of a race to create a table is told. */
const ALREADY_THERE = ['42P07', '42710', '23505'];

const definitionOf = (field: Field): string => `${identifier(columnNameFor(field.name))} ${naturalType(field)}`;

function createStatement(table: string, columns: readonly string[], key: readonly string[]): string {
  const primaryKey = key.length > 0 ? [`PRIMARY KEY (${key.map(identifier).join(', ')})`] : [];
  return `CREATE TABLE ${table} (${[...columns, ...primaryKey].join(', ')})`;
}

export class Target {
  /** As SQL. */
  readonly name: string;

  constructor(
    readonly place: Place,
    private readonly server: PostgresServer,
    private readonly warn: Warn,
  ) {
    this.name = sqlName(place);
  }

  describe(table: TableName = this.place): Promise<Table | undefined> {
    return this.server.lookUp((session) => describeTable(session, table));
  }

  /** Runs `statement`, which creates `table`, unless another process is first. The statements of `more` go with it. */
  async create(table: TableName, statement: string, ...more: readonly string[]): Promise<Table> {
    const refusal = await this.server
      .write((session) => session.run(BEGIN, statement, ...more, 'COMMIT'))
      .catch((error) => error);
    const hasLostRace = refusal instanceof StatementError && ALREADY_THERE.includes(refusal.sqlState);
    const created = refusal instanceof Error && !hasLostRace ? undefined : await this.describe(table);
    if (created) return created;
    const remedy = `Have a user who may do so run: ${statement}; ${this.grant(['SELECT', 'INSERT', 'UPDATE', 'DELETE'], table)}`;
    throw explainRefusal(refusal, this.server.name, `create ${sqlName(table)}`, remedy);
  }

  /** Makes the table for these fields. A null may come in any column but the key's, if the job changes. */
  createFor(fields: readonly Field[], key: readonly string[]): Promise<Table> {
    const kept = fields.filter(({ name }, i) => i < MAX_COLUMNS - key.length || key.includes(name));
    const statement = createStatement(this.name, kept.map(definitionOf), key.map(columnNameFor));
    this.warnOfStandIns(kept);
    return this.create(this.place, statement, `COMMENT ON TABLE ${this.name} IS ${literal(OWN_COMMENT)}`);
  }

  /**
   * For inferred fields: those that the input has gained since the batch `last`, and that the table cannot take. One
   * stray message can bring such a field, and must neither stop the query nor cost the other rows their defaults.
   */
  strays(table: Table, fields: readonly Field[], key: readonly string[], last: StagedBatch): Surplus[] {
    const [known, matches] = [matchColumns(namesOf(fields), last), matchColumns(namesOf(fields), table)];
    const reasonOf = (field: Field, column: TableColumn | undefined): string | undefined => {
      if (column) return obstacleOf(field, column, table);
      if (table.comment === OWN_COMMENT || fields.some(({ words }) => words === field.name)) return undefined;
      return `has no column for ${quote(field.name)}. To store it from now on, run: ${this.addStatement([definitionOf(field)])}`;
    };
    const strays = fields.flatMap((field, i) => {
      const reason = field.nullable && !known[i] && !key.includes(field.name) && reasonOf(field, matches[i]);
      return reason ? { field, reason: `${this.name} ${reason}` } : [];
    });
    return strays.flatMap((stray) => [
      stray,
      ...fields.filter(({ name }) => name === stray.field.words).map((field) => ({ ...stray, field })),
    ]);
  }

  /** Binds the fields, after adding the columns that they lack. `surplus` are those for which there is no room. */
  async bind(
    found: Table,
    fields: readonly Field[],
    key: readonly string[],
  ): Promise<{ bindings: ColumnBinding[]; surplus: Surplus[] }> {
    const matches = matchColumns(namesOf(fields), found);
    const absent = fields.filter((_, i) => !matches[i]);
    let table = found;
    let surplus: Surplus[] = [];
    if (found.comment === OWN_COMMENT) {
      const room = Math.max(0, MAX_COLUMNS - found.columns.length);
      surplus = absent
        .slice(room)
        .map((field) => ({ field, reason: `${this.name} has no room for one more column, ${quote(field.name)}` }));
      if (absent.length > surplus.length) table = await this.addColumns(absent.slice(0, room));
    } else {
      // Without a column for them, words go to the column of their numbers, or else reject their rows.
      const lacking = absent.filter(({ name }) => !fields.some(({ words }) => words === name));
      if (lacking.length > 0) throw this.lacksColumns(namesOf(lacking), lacking.map(definitionOf));
    }
    return { bindings: bindColumns(this.name, table, fields, key), surplus };
  }

  /** Throws unless this user can write the table in this way. Gives the key's columns. */
  check(table: Table, key: readonly string[], deletes: boolean): TableColumn[] {
    if (!table.isTable) throw tableMismatch(this.name, 'is not a table', 'Name a table, and no view or foreign table.');
    this.checkPrivileges(this.place, table, [
      'INSERT',
      ...(key.length > 0 ? ['SELECT', 'UPDATE'] : []),
      ...(deletes ? ['DELETE'] : []),
    ]);
    if (table.lacksPolicy)
      throw this.denied(
        `write ${this.name}, which has row-level security and no policy for that`,
        `Have its owner add one. To allow all rows, run: CREATE POLICY millrace ON ${this.name} TO ${identifier(this.place.user)} USING (true)`,
      );
    const columns = matchColumns(key, table).filter((column) => column !== undefined);
    const names = columns.map(({ name }) => name);
    if (columns.length < key.length)
      throw tableMismatch(
        this.name,
        `lacks a column of the key ${listOf(key)}`,
        `Its columns are ${listOf(table.columns.map(({ name }) => name))}. Correct the key, or add the column.`,
      );
    const isKey = (unique: readonly string[]): boolean =>
      unique.length === key.length && unique.every((name) => names.includes(name));
    if (key.length === 0 || table.uniqueKeys.some(isKey)) return columns;
    throw tableMismatch(
      this.name,
      `has no unique index on just ${listOf(names)}, which upserts by that key need`,
      `Correct the key, or run: CREATE UNIQUE INDEX ON ${this.name} (${names.map(identifier).join(', ')})`,
    );
  }

  checkPrivileges(name: TableName, table: Table, needed: readonly string[]): void {
    const lacking = needed.filter((privilege) => !table.privileges.includes(privilege));
    if (lacking.length > 0)
      throw this.denied(`write ${sqlName(name)}`, `Have its owner run: ${this.grant(lacking, name)}`);
  }

  denied(action: string, remedy: string): MillraceError {
    const fault = `The user ${quote(this.place.user)} of ${this.server.name} may not ${action}`;
    return errorWithRemedy('ACCESS_DENIED', fault, `${remedy}\nThen run again.`);
  }

  /** A table that had rows of this query is not made again unasked, since it would seem complete. */
  droppedError({ columns, key }: StagedBatch): MillraceError {
    const definitions = columns.map(({ name, type }) => `${identifier(name)} ${type}`);
    return errorWithRemedy(
      'OUTPUT_MISSING',
      `${this.name}, to which this query has written, is gone from ${this.server.name}`,
      'Restore it, or use a new checkpoint, which writes all rows again.\n' +
        `To go on with an empty table, run: ${createStatement(this.name, definitions, key)}\nThis run has written nothing more.`,
    );
  }

  lacksColumns(names: readonly string[], definitions: readonly string[]): MillraceError {
    const remedy = `Leave such columns out of the rows, or run: ${this.addStatement(definitions)}`;
    return tableMismatch(this.name, `has no column for the rows' ${listOf(names)}`, remedy);
  }

  private async addColumns(fields: readonly Field[]): Promise<Table> {
    const statement = this.addStatement(fields.map(definitionOf));
    const table = await this.server
      .write((session) => describeTable(session, this.place, BEGIN, statement, 'COMMIT'))
      .catch((error) =>
        Promise.reject(
          explainRefusal(error, this.server.name, `add to ${this.name}`, `Have its owner run: ${statement}`),
        ),
      );
    this.warnOfStandIns(fields);
    return table as Table;
  }

  private addStatement(definitions: readonly string[]): string {
    return `ALTER TABLE ${this.name} ${definitions.map((column) => `ADD COLUMN IF NOT EXISTS ${column}`).join(', ')}`;
  }

  private grant(privileges: readonly string[], table: TableName): string {
    return `GRANT ${privileges.join(', ')} ON ${sqlName(table)} TO ${identifier(this.place.user)}`;
  }

  private warnOfStandIns(fields: readonly Field[]): void {
    for (const { name } of fields.filter((field) => columnNameFor(field.name) !== field.name))
      this.warn(
        `postgres name ${name}`,
        `No column of PostgreSQL can be named ${quote(name)}. In ${this.name} it is ${quote(columnNameFor(name))}.`,
      );
  }
}
