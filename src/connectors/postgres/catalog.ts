// Reads what the sink has to know from the server's catalog.

import type { PostgresSpec } from './options.js';
import type { Session } from './session.js';
import { identifier, literal, sqlName, type TableName } from './sql.js';

/** A column's type, below any domains. */
export interface ColumnType {
  /** The catalog's name of a built-in type, such as `int4`, or else `enum` or `other`. */
  readonly name: string;
  /** As SQL, without and with its modifier. */
  readonly bare: string;
  readonly modified: string;
  /** The length or precision in the catalog's encoding, or -1. */
  readonly modifier: number;
  readonly labels: readonly string[] | null;
}

export interface TableColumn {
  readonly name: string;
  /** The type as the table declares it. */
  readonly declared: string;
  readonly type: ColumnType;
  /** As SQL. */
  readonly collation: string | null;
  readonly isNotNull: boolean;
  readonly hasDefault: boolean;
  readonly computed: 'identity' | 'expression' | null;
}

/** A column that a sequence fills, such as a serial id. */
export interface Counter {
  readonly column: string;
  /** As SQL. */
  readonly sequence: string;
  /** The names of the unique indexes that have the column, with those of partitions. */
  readonly indexes: readonly string[];
}

export interface Table {
  readonly isTable: boolean;
  readonly isUnlogged: boolean;
  readonly comment: string | null;
  readonly columns: readonly TableColumn[];
  /** The columns of each index that ON CONFLICT can use. */
  readonly uniqueKeys: readonly (readonly string[])[];
  readonly counters: readonly Counter[];
  /** Whether row-level security is on, and has no policy by which this user could insert. */
  readonly lacksPolicy: boolean;
  /** Whether a trigger may fill in a row before it is stored. */
  readonly changesRows: boolean;
  /** Whether COPY does as INSERT would, and takes no lock that another writer could wait for. */
  readonly takesCopy: boolean;
  readonly privileges: readonly string[];
  /** The session's time zone. */
  readonly zone: string;
}

export interface Place extends TableName {
  readonly user: string;
  readonly hasSchema: boolean;
  readonly mayCreate: boolean;
  readonly mayCreateTemporary: boolean;
  readonly isReadOnly: boolean;
}

/** Finds the table as the search path does. A name that was created without quotes is found in any letter case. */
export async function locateTable(session: Session, { schema, name }: PostgresSpec['table']): Promise<Place> {
  const given = schema === undefined ? identifier(name) : sqlName({ schema, name });
  const folded = given.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
  const place = await session.read<Place>(`
    SELECT json_build_object(
      'schema', wanted.schema, 'name', wanted.name, 'user', current_user, 'hasSchema', n.oid IS NOT NULL,
      'mayCreate', has_schema_privilege(n.oid, 'CREATE'),
      'mayCreateTemporary', has_database_privilege(current_database(), 'TEMPORARY'),
      'isReadOnly', current_setting('transaction_read_only')::boolean)
    FROM (
      SELECT coalesce(n.nspname, ${schema === undefined ? 'current_schema()' : literal(schema)}, 'public') AS schema,
        coalesce(c.relname, ${literal(name)}) AS name
      FROM coalesce(to_regclass(${literal(given)}), to_regclass(${literal(folded)})) AS found
      LEFT JOIN pg_class c ON c.oid = found LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
    ) wanted LEFT JOIN pg_namespace n ON n.nspname = wanted.schema`);
  return place as Place;
}

const COLUMNS = `
  WITH RECURSIVE layers AS (
    SELECT attnum, atttypid AS type, atttypmod AS modifier, attnotnull AS not_null, atthasdef AS has_default
    FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attnum, typbasetype, typtypmod, not_null OR typnotnull, has_default OR typdefault IS NOT NULL
    FROM layers JOIN pg_type t ON t.oid = type WHERE typtype = 'd'
  )
  SELECT coalesce(json_agg(json_build_object(
    'name', attname, 'declared', format_type(atttypid, atttypmod),
    'type', json_build_object(
      'name', CASE WHEN typtype = 'e' THEN 'enum' WHEN typnamespace = 'pg_catalog'::regnamespace THEN typname ELSE 'other' END,
      'bare', format_type(type, -1), 'modified', format_type(type, modifier), 'modifier', modifier,
      'labels', (SELECT json_agg(enumlabel) FROM pg_enum WHERE enumtypid = type)),
    'collation', (SELECT format('%s.%I', collnamespace::regnamespace, collname) FROM pg_collation WHERE oid = attcollation),
    'isNotNull', not_null, 'hasDefault', has_default OR attidentity <> '',
    'computed', CASE WHEN attgenerated <> '' THEN 'expression' WHEN attidentity = 'a' THEN 'identity' END
  ) ORDER BY attnum), '[]')
  FROM layers JOIN pg_attribute USING (attnum) JOIN pg_type t ON t.oid = type
  WHERE attrelid = c.oid AND typtype <> 'd'`;

const UNIQUE_KEYS = `
  SELECT coalesce(json_agg(ARRAY(
    SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND attnum = ANY (indkey[0:indnkeyatts - 1]))), '[]')
  FROM pg_index
  WHERE indrelid = c.oid AND indisunique AND indimmediate AND indisvalid AND indpred IS NULL AND indexprs IS NULL`;

/** A default depends on its sequence, and an identity's sequence on its column. */
const COUNTERS = `
  SELECT coalesce(json_agg(json_build_object(
    'column', a.attname, 'sequence', format('%s.%I', s.relnamespace::regnamespace, s.relname),
    'indexes', ARRAY(
      SELECT (SELECT relname FROM pg_class WHERE oid = indexrelid)
      FROM pg_index JOIN pg_attribute part ON part.attrelid = indrelid AND part.attnum = ANY (indkey[0:indnkeyatts - 1])
      WHERE indrelid = ANY (ids) AND indisunique AND part.attname = a.attname))), '[]')
  FROM (
    SELECT adnum AS attnum, refobjid AS id FROM pg_attrdef d JOIN pg_depend ON classid = d.tableoid AND objid = d.oid
    WHERE adrelid = c.oid AND refclassid = c.tableoid
    UNION
    SELECT refobjsubid, objid FROM pg_depend
    WHERE refclassid = c.tableoid AND refobjid = c.oid AND classid = c.tableoid AND deptype = 'i'
  ) used JOIN pg_class s ON s.oid = id AND s.relkind = 'S' JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = used.attnum`;

/** The role 0 is PUBLIC. */
const LACKS_POLICY = `
  row_security_active(c.oid) AND NOT EXISTS (
    SELECT FROM pg_policy, unnest(polroles) AS role
    WHERE polrelid = c.oid AND polpermissive AND polcmd IN ('a', '*') AND coalesce(pg_has_role(nullif(role, 0), 'USAGE'), true))`;

/** A partition may have indexes and triggers of its own. */
const PARTS = `
  WITH RECURSIVE parts AS (
    SELECT c.oid AS id UNION ALL SELECT inhrelid FROM pg_inherits JOIN parts ON inhparent = id
  ) SELECT array_agg(id) AS ids FROM parts`;

/** The bits of `tgtype` for BEFORE INSERT … FOR EACH ROW. */
const BEFORE_INSERT = 7;

/** Undefined if there is no such table. The `statements` run first, in the same message. */
export function describeTable(session: Session, table: TableName, ...statements: string[]): Promise<Table | undefined> {
  return session.read<Table>(
    ...statements,
    `SELECT json_build_object(
      'isTable', relkind IN ('r', 'p'), 'isUnlogged', relpersistence = 'u', 'comment', obj_description(c.oid, 'pg_class'),
      'columns', (${COLUMNS}), 'uniqueKeys', (${UNIQUE_KEYS}), 'counters', (${COUNTERS}), 'lacksPolicy', ${LACKS_POLICY},
      'changesRows', EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ANY (ids) AND tgtype & ${BEFORE_INSERT} = ${BEFORE_INSERT}),
      'takesCopy', NOT (relhasrules OR relrowsecurity OR EXISTS (SELECT FROM pg_trigger WHERE tgrelid = ANY (ids))
        OR EXISTS (SELECT FROM pg_index WHERE indrelid = ANY (ids) AND (indisunique OR indisexclusion))),
      'privileges', ARRAY(
        SELECT p FROM unnest(ARRAY['SELECT', 'INSERT', 'UPDATE', 'DELETE']) p WHERE has_table_privilege(c.oid, p)),
      'zone', current_setting('TimeZone'))
    FROM pg_class c, LATERAL (${PARTS}) parts WHERE c.oid = to_regclass(${literal(sqlName(table))})`,
  );
}
