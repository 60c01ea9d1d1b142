import { freeName, suggest } from '../../base/names.js';
import { toList } from '../../base/options.js';
import { listOf, quote } from '../../base/text.js';
import { type Field, namesOf } from '../../columns/batch.js';
import type { ColumnSpec } from '../../columns/schema.js';
import type { Operator } from '../../contracts/operator.js';
import type { Source } from '../../contracts/source.js';
import { type GraphNode, graphOf, rewriteGraph } from '../../engine/graph.js';
import type { Zone } from '../../formats/values/zone.js';
import type { Watermark } from '../../operators/watermark.js';
import type { Chain } from '../../stream/chain.js';
import type { Scope } from '../expressions/compile.js';
import { digestOf } from '../expressions/digest.js';
import { type Expression, fieldExpression } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import { fieldTypeOf, STRING } from '../values/types.js';
import { type Locate, type OutputField, projectOperator } from './evaluate.js';

/** The settings that are in force for a statement. */
export interface Settings {
  readonly isBatch: boolean;
  readonly zone: Zone | undefined;
  /** The state TTL, in milliseconds of processing time. */
  readonly ttl: number | undefined;
  readonly idleAfter: number | undefined;
  readonly locate: Locate;
}

export interface TableScan {
  readonly source: Source;
  readonly specs: readonly ColumnSpec[];
  /** Milliseconds between batches. Absent for bounded input. */
  readonly trigger?: number;
}

export interface NamedExpression {
  readonly name: string;
  readonly expression: Expression;
}

/** A query so far: its operators, and its columns as expressions over the last operator's output. */
export interface Relation {
  readonly scan: TableScan;
  readonly settings: Settings;
  readonly chain: Chain;
  readonly columns: readonly NamedExpression[];
  /** The table's watermark, and the operators in `chain` that make it. */
  readonly watermark?: { readonly rule: Watermark; readonly field: string; readonly operators: readonly Operator[] };
  /** What the stateful steps wait for. Once one step waits for the end of the input, all of them do. */
  readonly waitsFor?: 'watermark' | 'end';
  /** Set once the ROW_NUMBER at `at` may replace its rows. The field holds each row's RowKind: +I, -U or +U. */
  readonly changelog?: { readonly at: number; readonly rowKind: Field };
  /** The offset of a ROW_NUMBER that has yet to be filtered to 1. */
  readonly rankedAt?: number;
  /** A SESSION whose rows have yet to be grouped. */
  readonly session?: { readonly at: number; readonly time: Expression; readonly partition: readonly Expression[] };
}

export const isBounded = ({ scan }: Relation): boolean => scan.trigger === undefined;

export function columnOf({ columns }: Relation, name: string, at: number): Expression {
  const [found, other] = columns.filter((column) => column.name === name);
  if (other) throw new SqlError(at, `there are two columns ${quote(name)}. Give one another name with AS.`);
  if (found) return found.expression;
  const names = columns.map((column) => column.name);
  throw new SqlError(at, `there is no column ${quote(name)}.${suggest(name, names)} The columns are ${listOf(names)}.`);
}

/** `table` is the relation's alias. Only GROUP BY may name a session's bounds, since they are unknown before it. */
export function scopeOf(relation: Relation, table?: string, isGroupBy = false): Scope {
  return {
    zone: relation.settings.zone,
    resolve(node) {
      if (node.kind !== 'column') return undefined;
      if (node.table !== undefined && node.table !== table)
        throw new SqlError(node.at, `there is no table ${quote(node.table)} here.`);
      const found = columnOf(relation, node.name, node.at);
      if (relation.session && found.bound && !isGroupBy)
        throw unsupported(node.at, 'A bound of a SESSION before its GROUP BY');
      return found;
    },
  };
}

/** An expression that reads `expression` from the field that it was materialized into. */
export function asField(expression: Expression, field: string): Expression {
  const { type, at, clock, bound } = expression;
  return { ...fieldExpression(field, type, at), clock, bound, digest: digestOf(expression) };
}

export function fieldFor(name: string, { type }: Expression): Field {
  return { name, type: fieldTypeOf(type), nullable: true };
}

/** `name`, or a variant of it that none of the relation's fields has. */
export function freeFieldName({ chain }: Relation, name: string): string {
  return freeName(name, new Set(namesOf(chain.fields)));
}

/** Names a field that only a step needs. Buffered rows store the name, so it must not depend on other fields. */
export function unnamed(expression: Expression): NamedExpression {
  return { name: expression.bound ? `window_${expression.bound.part}` : digestOf(expression), expression };
}

/** Computes expressions into fields, and returns those. Unless it `keeps` them, the other fields are dropped. */
export function materialize(input: Relation, columns: readonly NamedExpression[], keeps = true): [Relation, Field[]] {
  const { chain, settings, changelog } = input;
  const kept = keeps ? chain.fields : toList(changelog?.rowKind);
  const outputs = new Map<string, OutputField>();
  for (const field of kept) outputs.set(field.name, [field, fieldExpression(field.name, STRING, 0)]);
  const taken = new Set(namesOf(chain.fields));
  const fields = columns.map(({ name, expression }) => {
    const existing = chain.fields.find((field) => field.name === expression.field);
    const field = existing ?? fieldFor(freeName(name, taken), expression);
    taken.add(field.name);
    if (!outputs.has(field.name)) outputs.set(field.name, [field, expression]);
    return field;
  });
  if (keeps && outputs.size === kept.length) return [input, fields];
  const all = [...outputs.values()];
  const allFields = all.map(([field]) => field);
  return [{ ...input, chain: chain.add(projectOperator(all, settings.locate), allFields) }, fields];
}

/** Keeps only these columns. Each is computed once, however often later steps use it. */
export function project(relation: Relation, columns: readonly NamedExpression[]): Relation {
  const needsField = ({ expression }: NamedExpression): boolean =>
    expression.constant === undefined && expression.clock !== 'processing';
  const wanted = columns.filter(needsField);
  const [next, fields] = materialize(relation, wanted, false);
  const fieldOf = new Map(wanted.map((column, i) => [column, fields[i].name]));
  const after = (column: NamedExpression): NamedExpression =>
    needsField(column) ? { ...column, expression: asField(column.expression, fieldOf.get(column) as string) } : column;
  return { ...next, columns: columns.map(after) };
}

/** Refuses an unfiltered ROW_NUMBER or an ungrouped SESSION, which no stateful step and no sink can take. */
export function checkComplete({ rankedAt, session }: Relation): void {
  const remedy = 'Put it in a subquery, and add WHERE row_num = 1.';
  if (rankedAt !== undefined) throw unsupported(rankedAt, 'ROW_NUMBER without a filter to its first row', remedy);
  if (session) throw unsupported(session.at, 'SESSION without a GROUP BY of its windows');
}

/** The relation's last step. Those of the watermark are left out unless a step waits for it. */
export function nodeOf({ chain, watermark, waitsFor }: Relation): GraphNode {
  const isNeeded = (operator: Operator): boolean =>
    waitsFor === 'watermark' || !watermark?.operators.includes(operator);
  const [node] = rewriteGraph(graphOf(chain.node), (operator) => [operator].filter(isNeeded)).values();
  return node;
}
