// Matches the rows' fields to the table's columns, and chooses a converter for each column.

import { errorWithRemedy, type MillraceError } from '../../base/errors.js';
import { listOf, quote } from '../../base/text.js';
import type { Field } from '../../columns/batch.js';
import type { Features } from './features.js';
import { identifier, NAME_PATTERN as NAME, sqlName, unquote } from './sql.js';
import type { Table, TableColumn } from './table.js';
import { converterFor } from './values/convert.js';
import { toMemberArrays } from './values/json.js';
import { type Converter, naturalType, parseType } from './values/types.js';

export interface ColumnBinding {
  readonly name: string;
  /** The column's type, for messages. */
  readonly type: string;
  /** The index of the field that fills the column. */
  readonly field: number;
  readonly convert: Converter;
  /** Why a null rejects its row, if it does. */
  readonly nullFault: string | undefined;
}

interface BindContext {
  readonly table: Table;
  readonly columns: readonly TableColumn[];
  readonly features: Features;
  /** The columns whose defaults must not be used. */
  readonly volatileColumns: readonly string[];
}

/** A replicated engine's first arguments are its path and its replica. */
const PATHS = /(?:'[^']*', )*/.source;
/** The server checks an engine's sign or is_deleted column only as it writes a partition, perhaps after others. */
const ENGINE_FLAGS = [
  { engine: new RegExp(`^(?:Replicated|Shared)?CollapsingMergeTree\\(${PATHS}${NAME}\\)`), values: ['1', '-1'] },
  { engine: new RegExp(`^\\w*ReplacingMergeTree\\(${PATHS}${NAME}, ${NAME}\\)`), values: ['0', '1'] },
];

/** `remedy` may end in a statement to copy. It is not the last line, to which the command line adds the error's code. */
function mismatchError(table: Table, fault: string, remedy: string): MillraceError {
  return errorWithRemedy('SINK_FAILED', `${sqlName(table)} ${fault}`, `${remedy}\nNothing of this batch is committed.`);
}

const adviseAlter = (table: Table, changes: readonly string[]): string =>
  `Run again after: ALTER TABLE ${sqlName(table)} ${changes.join(', ')}`;

const isComputed = ({ default_kind: kind }: TableColumn): boolean => kind === 'MATERIALIZED' || kind === 'ALIAS';

/** The column of that name, or else the arrays `name.member`, which is how the server stores a `Nested` column. */
function columnsFor(name: string, named: ReadonlyMap<string, TableColumn>, fields: readonly Field[]): TableColumn[] {
  const exact = named.get(name);
  if (exact) return [exact];
  return [...named.values()]
    .filter((column) => column.name.startsWith(`${name}.`) && column.type.startsWith('Array('))
    .filter((member) => !isComputed(member) && !fields.some((field) => field.name === member.name));
}

/** Returns a converter for each of `columns`. */
function convertersOf(field: Field, columns: readonly TableColumn[], { table, features }: BindContext): Converter[] {
  const isNested = columns[0].name !== field.name;
  const memberOf = ({ name, type }: TableColumn): string =>
    `${identifier(name.slice(field.name.length + 1))} ${parseType(type).args[0]}`;
  const type = isNested ? `Nested(${columns.map(memberOf).join(', ')})` : columns[0].type;
  const convert = converterFor(field, parseType(type), features);
  if (convert) return isNested ? toMemberArrays(convert, columns.length) : [convert];
  // No ALTER is advised: a new type would change the column's stored values, and is refused for a key.
  throw mismatchError(
    table,
    `has ${quote(field.name)} as ${type}, which takes no ${field.type}`,
    `Convert the values in the job, or write them to a column of the type ${naturalType(field)}.`,
  );
}

function nullFaultOf(column: TableColumn, { volatileColumns }: BindContext): string | undefined {
  const { name, type, default_expression: expression } = column;
  if (parseType(type).isNullable) return undefined;
  // The server would store zero or empty. The second form is what it shows for a bare EPHEMERAL.
  if (expression === '' || expression.startsWith('defaultValueOfTypeName(')) return 'has no DEFAULT';
  return volatileColumns.includes(name) ? 'its DEFAULT could put a repeated insert into another partition' : undefined;
}

function bindColumn(column: TableColumn, field: number, convert: Converter, context: BindContext): ColumnBinding {
  const { table } = context;
  const { name, type, default_expression: expression } = column;
  // With the expression as its default, the table's rows and its other writers keep their values.
  if (isComputed(column)) {
    const remedy = adviseAlter(table, [`MODIFY COLUMN ${identifier(name)} DEFAULT ${expression}`]);
    throw mismatchError(table, `computes ${quote(name)} itself, and the rows have it too`, remedy);
  }
  const binding = { name, type, field, convert, nullFault: nullFaultOf(column, context) };
  const flag = ENGINE_FLAGS.find(({ engine }) => unquote(engine.exec(table.engine_full)?.at(-1) ?? '') === name);
  if (!flag) return binding;
  const toFlag: Converter = (text) => flag.values.find((value) => value === convert(text));
  return { ...binding, type: `the engine's mark (${flag.values.join(' or ')})`, convert: toFlag };
}

/** Refuses a field that has no column. This runs before the commit, while the batch can still be run again. */
export function bindColumns(fields: readonly Field[], context: BindContext): ColumnBinding[] {
  const { table } = context;
  const named = new Map(context.columns.map((column) => [column.name, column]));
  const matches = fields.map(({ name }) => columnsFor(name, named, fields));
  const absent = fields.filter((_, i) => matches[i].length === 0);
  if (absent.length > 0) {
    const additions = absent.map((field) => `ADD COLUMN ${identifier(field.name)} ${naturalType(field)}`);
    const fault = `has no column for the rows' ${listOf(absent.map(({ name }) => name))}`;
    throw mismatchError(table, fault, adviseAlter(table, additions));
  }
  return matches.flatMap((columns, field) =>
    convertersOf(fields[field], columns, context).map((convert, i) => bindColumn(columns[i], field, convert, context)),
  );
}
