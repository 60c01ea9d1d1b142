// What all joins share: each side's rows are put into fields that the other side does not have, and then joined.
import { freeName } from '../../../base/names.js';
import type { Field } from '../../../columns/batch.js';
import type { Operator } from '../../../contracts/operator.js';
import type { JoinRule } from '../../../operators/joins/join-rule.js';
import { Chain } from '../../../stream/chain.js';
import { addJoinStep } from '../../../stream/join-steps.js';
import { digestOf, digestsOf } from '../../expressions/digest.js';
import { combine, constant, type Expression, type GroupWindow, onlyIf, unify } from '../../expressions/expression.js';
import type { Join } from '../../syntax/tree.js';
import { INT, STRING } from '../../values/types.js';
import { type OutputField, projectOperator } from '../evaluate.js';
import { asField, fieldFor, type NamedExpression, type Relation } from '../relation.js';
import { UNWATCHED, withTraits } from '../stateful.js';
import { type Equality, mapPair, type Pair } from './condition.js';

export interface JoinSide {
  readonly relation: Relation;
  readonly time?: Expression;
  /** A row for which this is not true matches nothing. */
  readonly mayMatch?: Expression;
  /** Whether a row of a table join's right side deletes its key. */
  readonly isDelete?: Expression;
}

export interface JoinStep {
  readonly step: 'join' | 'joinAsOf' | 'lookup';
  readonly join: Pick<Join, 'at' | 'type'>;
  readonly sides: Pair<JoinSide>;
  /** Without any, all rows have one key. */
  readonly equalities: readonly Equality[];
  /** `deleteWhen` is the field of the right side's `isDelete`. */
  create(rule: JoinRule, deleteWhen: string | undefined): Operator | Operator[];
}

interface StoredSide {
  readonly chain: Chain;
  readonly columns: readonly NamedExpression[];
  readonly key: readonly string[];
  readonly deleteWhen: string | undefined;
}

/** Gives the joined rows, and the columns of each side as expressions over them. */
export function addJoin(request: JoinStep): { chain: Chain; columns: Pair<readonly NamedExpression[]> } {
  const { step, join, sides, equalities, create } = request;
  const [{ relation: left }, { relation: right }] = sides;
  const keys = equalities.map((equality) => keysOf(equality, left));
  const anyKey = constant(INT, 0, join.at);
  const taken = new Set<string>();
  const [leftSide, rightSide] = mapPair(sides, (side, i) => {
    const key = keys.length > 0 ? keys.map((pair) => pair[i]) : [anyKey];
    return storeSide(side, key, i === 0 ? '' : prefixFor(right, taken), taken);
  });
  const termsOf = (side: number): string => digestsOf(equalities.map(({ terms }) => terms[side]));
  const name = left.settings.job.nameState(`JOIN(${right.scans[0].table} BY ${termsOf(0)})`, left.scans[0]);
  const traits = {
    condition: `(${termsOf(0)}) = (${termsOf(1)})`,
    'pair of times': digestsOf(sides.flatMap(({ time }) => time ?? [])) || 'none',
  };
  const on = Object.fromEntries(leftSide.key.map((field, i) => [field, rightSide.key[i]]));
  const options = { step, on, name, type: join.type, isTimed: sides[0].time !== undefined };
  const { fields, node } = addJoinStep(leftSide.chain, rightSide.chain, options, (rule) =>
    withTraits(create(rule, rightSide.deleteWhen), traits),
  );
  return { chain: new Chain({ fields, node }), columns: [leftSide.columns, rightSide.columns] };
}

/** The operators match no null, so where nulls are equal each value becomes a text that is never null. */
function keysOf({ at, terms, matchesNulls }: Equality, { settings }: Relation): readonly Expression[] {
  const keys = unify({ name: '=', at, zone: settings.zone }, terms, true);
  if (!matchesNulls) return keys;
  return keys.map((key) =>
    combine(STRING, at, [key], ([read]) => (row) => {
      const value = read(row);
      return value === null ? '' : `=${value}`;
    }),
  );
}

/** Stored rows hold the names of their fields. So those go by the right side's table, which no change of alias affects. */
function prefixFor({ scans }: Relation, taken: ReadonlySet<string>): string {
  const tables = new Set([...taken].map((field) => field.slice(0, Math.max(0, field.lastIndexOf(':')))));
  return `${freeName(scans[0].table, tables)}:`;
}

function storeSide(side: JoinSide, key: readonly Expression[], prefix: string, taken: Set<string>): StoredSide {
  const { relation, time, mayMatch, isDelete } = side;
  const outputs: OutputField[] = [];
  const store = (name: string, expression: Expression): string => {
    const field = fieldFor(freeName(prefix + name, taken), expression);
    taken.add(field.name);
    outputs.push([field, expression]);
    return field.name;
  };
  const copies = new Map<string, string>();
  const storeOnce = (name: string, expression: Expression): string => {
    const { field } = expression;
    if (field === undefined) return store(name, expression);
    if (!copies.has(field)) copies.set(field, store(field, expression));
    return copies.get(field) as string;
  };
  // Both sides may come from one view, and their windows must not pass for the same.
  const windows = new Map<GroupWindow, GroupWindow>();
  const ownWindow = (window: GroupWindow): GroupWindow =>
    windows.get(window) ??
    (windows.set(window, { ...window, digest: prefix + window.digest }).get(window) as GroupWindow);
  // Constants are stored too, since they are null where their side is missing.
  const columns = relation.columns.map((column): NamedExpression => {
    const { expression } = column;
    if (expression.clock === 'processing') return column;
    const bound = expression.bound && { ...expression.bound, window: ownWindow(expression.bound.window) };
    const stored = asField(expression, storeOnce(column.name, expression));
    return { ...column, expression: { ...stored, bound, digest: prefix + digestOf(expression) } };
  });
  // The key has fields of its own, because the operators keep only one side's.
  const keyFields = key.map((term, i) => store(`$key${i}`, i === 0 && mayMatch ? onlyIf(mayMatch, term) : term));
  const timeField = time && storeOnce('$time', time);
  const deleteWhen = isDelete && store('$deleted', isDelete);
  const fields: Field[] = outputs.map(([field]) => field);
  const { node } = relation.chain.add(projectOperator(outputs, relation.settings.locate), fields);
  const chain = new Chain({ fields, node, time: timeField, watermark: relation.watermark ?? UNWATCHED });
  return { chain, columns, key: keyFields, deleteWhen };
}
