// Which columns of the table the rows' fields go to, and what each column takes.

import { MillraceError } from '../../base/errors.js';
import { listOf, quote } from '../../base/text.js';
import type { Field } from '../../columns/batch.js';
import type { Features } from './features.js';
import { identifier, sqlName } from './sql.js';
import type { Table, TableColumn } from './table.js';
import { converterFor } from './values/convert.js';
import { toMemberArrays } from './values/json.js';
import { type Convert, naturalType, parseType, unquote } from './values/types.js';

/** A column that gets values. */
export interface ColumnBinding {
  readonly name: string;
  /** For messages. */
  readonly type: string;
  /** The index of its field. */
  readonly field: number;
  readonly convert: Convert;
  /** Why a null rejects its row, if it does. */
  readonly nullFault: string | undefined;
}

interface Destination {
  readonly table: Table;
  readonly columns: readonly TableColumn[];
  readonly features: Features;
  /** The columns whose defaults must not be used. */
  readonly volatileColumns: readonly string[];
}

const NAME = /(`(?:\\.|[^`\\])*`|\w+)/.source;
/** A replicated engine's first arguments are its path and its replica. */
const PATHS = /(?:'[^']*', )*/.source;
/** The server finds a wrong mark only as it writes that partition, when others may be written already. */
const MARKS = [
  { engine: new RegExp(`^(?:Replicated|Shared)?CollapsingMergeTree\\(${PATHS}${NAME}\\)`), values: ['1', '-1'] },
  { engine: new RegExp(`^\\w*ReplacingMergeTree\\(${PATHS}${NAME}, ${NAME}\\)`), values: ['0', '1'] },
];

/** `mend` has a line of its own that is not the last, since the command line puts the error's code after that. */
function misfit(table: Table, fault: string, mend: string): MillraceError {
  return new MillraceError('SINK_FAILED', `${sqlName(table)} ${fault}.\n${mend}\nNothing of this batch is committed.`);
}

const altering = (table: Table, changes: readonly string[]): string =>
  `Run again after: ALTER TABLE ${sqlName(table)} ${changes.join(', ')}`;

const isComputed = ({ default_kind: kind }: TableColumn): boolean => kind === 'MATERIALIZED' || kind === 'ALIAS';

/** The column of that name, or else the arrays `name.member`, as which the server keeps a `Nested` column by default. */
function columnsFor(name: string, named: ReadonlyMap<string, TableColumn>, fields: readonly Field[]): TableColumn[] {
  const own = named.get(name);
  if (own) return [own];
  const members = [...named.values()].filter((each) => each.name.startsWith(`${name}.`) && /^Array\(/.test(each.type));
  return members.filter((member) => !isComputed(member) && !fields.some((field) => field.name === member.name));
}

/** One for each of `columns`. */
function convertersOf(field: Field, columns: readonly TableColumn[], { table, features }: Destination): Convert[] {
  const isNested = columns[0].name !== field.name;
  const memberOf = ({ name, type }: TableColumn): string =>
    `${identifier(name.slice(field.name.length + 1))} ${parseType(type).args[0]}`;
  const type = isNested ? `Nested(${columns.map(memberOf).join(', ')})` : columns[0].type;
  const convert = converterFor(field, parseType(type), features);
  if (convert) return isNested ? toMemberArrays(convert, columns.length) : [convert];
  // No statement is given: to change the column's type would change the values that it has, and fails for a key.
  throw misfit(
    table,
    `has ${quote(field.name)} as ${type}, which takes no ${field.type}`,
    `Convert the values in the job, or write them to a column of the type ${naturalType(field)}.`,
  );
}

function nullFaultOf(
  { name, type, default_expression: own }: TableColumn,
  { volatileColumns }: Destination,
): string | undefined {
  if (parseType(type).isNullable) return undefined;
  // The server would store zero or empty. The second form is what it shows for a bare EPHEMERAL.
  if (own === '' || own.startsWith('defaultValueOfTypeName(')) return 'has no DEFAULT';
  return volatileColumns.includes(name) ? 'its DEFAULT could put a repeated insert into another partition' : undefined;
}

function targetOf(column: TableColumn, field: number, convert: Convert, destination: Destination): ColumnBinding {
  const { table } = destination;
  const { name, type, default_expression: expression } = column;
  // With the expression as its default, the table's rows and its other writers keep their values.
  if (isComputed(column)) {
    const mend = altering(table, [`MODIFY COLUMN ${identifier(name)} DEFAULT ${expression}`]);
    throw misfit(table, `computes ${quote(name)} itself, and the rows have it too`, mend);
  }
  const target = { name, type, field, convert, nullFault: nullFaultOf(column, destination) };
  const marks = MARKS.find(({ engine }) => unquote(engine.exec(table.engine_full)?.at(-1) ?? '') === name)?.values;
  if (!marks) return target;
  const toMark: Convert = (text) => marks.find((mark) => mark === convert(text));
  return { ...target, type: `the engine's mark (${marks.join(' or ')})`, convert: toMark };
}

/** Refuses fields that the table has no place for, while the batch can still be run again. */
export function bindColumns(fields: readonly Field[], destination: Destination): ColumnBinding[] {
  const { table } = destination;
  const named = new Map(destination.columns.map((column) => [column.name, column]));
  const places = fields.map(({ name }) => columnsFor(name, named, fields));
  const absent = fields.filter((_, i) => places[i].length === 0);
  if (absent.length > 0) {
    const additions = absent.map((field) => `ADD COLUMN ${identifier(field.name)} ${naturalType(field)}`);
    const fault = `has no column for the rows' ${listOf(absent.map(({ name }) => name))}`;
    throw misfit(table, fault, altering(table, additions));
  }
  return places.flatMap((columns, field) =>
    convertersOf(fields[field], columns, destination).map((convert, i) =>
      targetOf(columns[i], field, convert, destination),
    ),
  );
}
