import { quote } from '../base/text.js';
import type { Zone } from '../formats/values/zone.js';
import { cast, combine, constant, type Expression } from './expressions/expression.js';
import { type PlannerContext, planRelation, rowsOf } from './plan/queries.js';
import { checkComplete, type Relation } from './plan/relation.js';
import { SqlError } from './syntax/tokens.js';
import type { Insert } from './syntax/tree.js';
import { constantRows } from './tables/memory.js';
import type { Table } from './tables/table.js';
import { tenTo } from './values/decimals.js';
import { commonType, isIntegral, type SqlType, type TypedColumn, typeText } from './values/types.js';

/** The rows that an INSERT writes, with all the columns of its table that can be written. */
export function planInsert(insert: Insert, { writable, connector }: Table, context: PlannerContext): Relation {
  const { table: name, columns: given, query } = insert;
  const { settings } = context;
  const filled = (given ?? writable.map((column) => column.name)).map(({ text, at }) => {
    const column = writable.find((candidate) => candidate.name.text === text);
    if (!column) throw new SqlError(at, `${name.text} has no column ${quote(text)} that can be written.`);
    return { name: text, type: column.type };
  });
  const assign = (value: Expression, { name: column, type }: TypedColumn): Expression => {
    if (commonType(value.type, type) || typeof value.constant === 'string')
      return assignmentCast(value, type, settings.zone);
    throw new SqlError(
      value.at,
      `column ${quote(column)} of ${name.text} is ${typeText(type)}, and this is ${typeText(value.type)}. CAST it.`,
    );
  };
  const assignRow = (row: Expression[]): Expression[] => row.map((value, i) => assign(value, filled[i]));
  const relation =
    query.kind === 'values'
      ? constantRows(filled, rowsOf(query, settings, filled.length).map(assignRow), settings)
      : planRelation(query, context);
  checkComplete(relation);
  const width = relation.columns.length;
  if (width !== filled.length)
    throw new SqlError(query.at, `this gives ${width} columns, and ${name.text} takes ${filled.length}.`);
  const { changelog } = relation;
  if (changelog && !connector.takesUpdates) {
    const place = settings.locate(changelog.at);
    const fault =
      changelog.cause === 'ROW_NUMBER'
        ? `a later row can replace one that the ROW_NUMBER at ${place} has kept. Write to upsert-kafka, print, or jdbc with a PRIMARY KEY, keep the first row by time, deduplicate within a window,`
        : `a later record can replace or delete a row of the table at ${place}. Write to upsert-kafka, print, or jdbc with a PRIMARY KEY, join that table FOR SYSTEM_TIME AS OF,`;
    throw new SqlError(name.at, `${name.text} can only be appended to, but ${fault} or read bounded input.`);
  }
  const values = new Map(filled.map((column, i) => [column.name, assign(relation.columns[i].expression, column)]));
  const columns = writable.map(({ name: { text }, type }) => ({
    name: text,
    expression: values.get(text) ?? constant(type, null, name.at),
  }));
  return { ...relation, columns };
}

/** The implicit cast of an INSERT. It may round a decimal's fraction, but fails rather than overflow or truncate. */
function assignmentCast(value: Expression, type: SqlType, zone: Zone | undefined): Expression {
  const result = cast(value, type, zone);
  const isSafe = typeText(commonType(value.type, type) ?? value.type) === typeText(type);
  if (isSafe || !(isIntegral(type) || type.kind === 'DECIMAL')) return result;
  return combine(type, value.at, [value, result], ([readValue, readResult]) => (row) => {
    const before = readValue(row);
    const after = readResult(row);
    const scaled = value.type.kind === 'DECIMAL' ? BigInt(after ?? 0) * tenTo(value.type.scale) : after;
    const isSame = typeof before === 'bigint' ? before === BigInt(scaled ?? 0) : Number(before) === Number(after);
    if (before === null || (after !== null && (type.kind === 'DECIMAL' || isSame))) return after;
    throw new SqlError(value.at, `this does not fit its column, which is ${typeText(type)}. CAST would make it fit`);
  });
}
