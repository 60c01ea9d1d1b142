import { freeName, suggest } from '../../base/names.js';
import { toList } from '../../base/options.js';
import { listOf, quote } from '../../base/text.js';
import { type Field, namesOf } from '../../columns/batch.js';
import type { ColumnSpec } from '../../columns/schema.js';
import type { Operator, StateSpec } from '../../contracts/operator.js';
import type { Source } from '../../contracts/source.js';
import type { Zone } from '../../formats/values/zone.js';
import type { Keyed } from '../../operators/keyed.js';
import { DEFAULT_MAX_AHEAD, type Watermark } from '../../operators/watermark.js';
import { Chain } from '../../stream/chain.js';
import type { Scope } from '../expressions/compile.js';
import { digestOf } from '../expressions/digest.js';
import { type Expression, fieldExpression } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import { fieldTypeOf, STRING } from '../values/types.js';
import { filterOperator, type Locate, type OutputField, projectOperator } from './evaluate.js';

/** What a statement is compiled with. */
export interface Settings {
  readonly isBatch: boolean;
  readonly zone: Zone | undefined;
  /** Of state, in milliseconds of processing time. */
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

/** The field that says how a row changes the result: +I, -U or +U. */
export const CHANGE: Field = { name: '$change', type: 'string', nullable: true };

/** A query so far: its operators, and its columns as expressions over their last batch. */
export interface Relation {
  readonly scan: TableScan;
  readonly settings: Settings;
  readonly chain: Chain;
  readonly columns: readonly NamedExpression[];
  /** The table's, and the operators that make it. They run only if a step needs them. */
  readonly watermark?: { readonly rule: Watermark; readonly field: string; readonly operators: readonly Operator[] };
  /** Whether steps wait for the watermark, or for the end of the input. Then all do. */
  readonly waitsFor?: 'watermark' | 'end';
  /** The ROW_NUMBER whose rows may yet be replaced. */
  readonly updatedAt?: number;
  /** The ROW_NUMBER that is still to be filtered to 1. */
  readonly rankedAt?: number;
  /** The SESSION whose rows are still to be grouped. */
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

/** `table` is what the query calls it. The bounds of a session are not known until it is grouped by them. */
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

/** The same value, once it is in this field. */
export function asField(expression: Expression, field: string): Expression {
  const { type, at, clock, bound } = expression;
  return { ...fieldExpression(field, type, at), clock, bound, digest: digestOf(expression) };
}

export const fieldFor = (name: string, { type }: Expression): Field => ({
  name,
  type: fieldTypeOf(type),
  nullable: true,
});

/** For a field that only a step needs. Held rows keep it, so its name must not depend on the fields before it. */
export const unnamed = (expression: Expression): NamedExpression => ({
  name: expression.bound ? `window_${expression.bound.part}` : digestOf(expression),
  expression,
});

/** Works these out into fields. Those of the relation stay too, if it `keeps` them. */
export function materialize(
  relation: Relation,
  columns: readonly NamedExpression[],
  keeps = true,
): [Relation, Field[]] {
  const { chain, settings, updatedAt } = relation;
  const own = keeps ? chain.fields : updatedAt === undefined ? [] : [CHANGE];
  const outputs = new Map(
    own.map((field): [string, OutputField] => [field.name, [field, fieldExpression(field.name, STRING, 0)]]),
  );
  const taken = new Set(namesOf(chain.fields));
  const fields = columns.map(({ name, expression }) => {
    const field =
      chain.fields.find((each) => each.name === expression.field) ?? fieldFor(freeName(name, taken), expression);
    taken.add(field.name);
    if (!outputs.has(field.name)) outputs.set(field.name, [field, expression]);
    return field;
  });
  if (keeps && outputs.size === own.length) return [relation, fields];
  const all = [...outputs.values()];
  return [
    {
      ...relation,
      chain: chain.add(
        projectOperator(all, settings.locate),
        all.map(([field]) => field),
      ),
    },
    fields,
  ];
}

/** Leaves these columns alone. Each is worked out once, however often later steps use it. */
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

export function filter(relation: Relation, condition: Expression): Relation {
  return { ...relation, chain: relation.chain.add(filterOperator(condition, relation.settings.locate)) };
}

/** Refuses what no step with state, and no sink, can take. */
export function checkComplete({ rankedAt, session }: Relation): void {
  if (rankedAt !== undefined)
    throw unsupported(
      rankedAt,
      'ROW_NUMBER without a filter to its first row',
      'Put it in a subquery, and add WHERE row_num = 1.',
    );
  if (session) throw unsupported(session.at, 'SESSION without a GROUP BY of its windows');
}

export interface StatefulStep {
  /** As the script says it. */
  readonly name: string;
  readonly at: number;
  readonly key: readonly Field[];
  /** What tells its state from that of a like step with the same key. */
  readonly detail?: string;
  /** The field by whose time it waits, and whether that follows the watermark. */
  readonly time?: readonly [field: Field, isEventTime: boolean];
  readonly fields?: readonly Field[];
  /** What else gives its state a meaning. */
  readonly traits: StateSpec['traits'];
}

/** Adds a step that has state. */
export function addStateful(
  relation: Relation,
  step: StatefulStep,
  make: (keyed: Keyed) => Operator | readonly Operator[],
): Relation {
  const { chain, watermark, updatedAt } = relation;
  const [time, isEventTime] = step.time ?? [];
  checkComplete(relation);
  if (updatedAt !== undefined)
    throw unsupported(step.at, `${step.name} over rows that a ROW_NUMBER may yet replace`, 'It is on bounded input.');
  const follows = isEventTime && watermark !== undefined;
  if (time && !follows && !isBounded(relation))
    throw new SqlError(
      step.at,
      `on a stream that does not end, ${step.name} has to go by the column that has the WATERMARK.`,
    );
  const taken = new Set(chain.operators.flatMap(({ state }) => state?.name ?? []));
  const about = [step.detail, namesOf(step.key).join()].filter(Boolean).join(' BY ');
  const name = freeName(`${step.name}(${about})`, taken);
  const rule = watermark?.rule ?? { delay: 0, idleAfter: undefined, maxAhead: DEFAULT_MAX_AHEAD };
  const timed = new Chain({ ...chain, time: time?.name, watermark: rule });
  const waitsFor = !time || relation.waitsFor === 'end' ? relation.waitsFor : follows ? 'watermark' : 'end';
  const described = (operator: Operator): Operator => ({
    ...operator,
    state: operator.state && { ...operator.state, traits: { ...operator.state.traits, ...step.traits } },
  });
  return {
    ...relation,
    waitsFor,
    chain: timed.addKeyed([...new Set(step.key)], name, (options) => toList(make(options)).map(described), step.fields),
  };
}

export function operatorsOf({ chain, watermark, waitsFor }: Relation): Operator[] {
  return chain.operators.filter((operator) => waitsFor === 'watermark' || !watermark?.operators.includes(operator));
}
