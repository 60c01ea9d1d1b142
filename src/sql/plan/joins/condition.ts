// Sorts the conditions of a join into those that its operator can apply, and the rest.
import { compile } from '../../expressions/compile.js';
import { digestOf } from '../../expressions/digest.js';
import type { Expression } from '../../expressions/expression.js';
import { UNIT_MILLIS } from '../../syntax/expressions.js';
import type { SqlNode } from '../../syntax/tree.js';
import { isIntegral, isTime, precisionOf } from '../../values/types.js';
import type { Relation } from '../relation.js';
import { emptyScope, isWithin, scopeOf } from '../scope.js';
import { boundsOf } from '../windows.js';

export type Pair<T> = readonly [left: T, right: T];

export interface Equality {
  readonly at: number;
  readonly terms: Pair<Expression>;
  /** Set for IS NOT DISTINCT FROM. */
  readonly matchesNulls?: boolean;
}

/** A left row matches a right one if `left - before <= right <= left + after`, in milliseconds. Either may be infinite. */
export interface TimeRange {
  readonly times: Pair<Expression>;
  readonly before: number;
  readonly after: number;
  /** The conditions that the range stands for. */
  readonly nodes: readonly SqlNode[];
}

export interface JoinCondition {
  readonly equalities: readonly (Equality & { readonly node?: SqlNode })[];
  /** The conditions on one side alone. */
  readonly ofSides: Pair<readonly SqlNode[]>;
  /** The conditions on both sides, other than equalities. */
  readonly others: readonly SqlNode[];
}

type Comparison = { readonly operator: string; readonly terms: Pair<SqlNode> };

const MIRRORED = new Map(Object.entries({ '=': '=', '<': '>', '<=': '>=', '>': '<', '>=': '<=' }));
const SAME = 'IS NOT DISTINCT FROM';
// Half of the least step between two times, by which a strict bound is drawn in. Rounding could undo a smaller one.
const HALF_MICROSECOND = 0.0005;

export function mapPair<T, U>([left, right]: Pair<T>, make: (each: T, side: 0 | 1) => U): Pair<U> {
  return [make(left, 0), make(right, 1)];
}

/** `using` are the equalities of a USING. */
export function analyze(sides: Pair<Relation>, nodes: readonly SqlNode[], using: readonly Equality[]): JoinCondition {
  const equalities: JoinCondition['equalities'][number][] = [...using];
  const ofSides: Pair<SqlNode[]> = [[], []];
  const others: SqlNode[] = [];
  for (const node of nodes.flatMap(splitBetween)) {
    const side = sides.findIndex((relation) => isWithin(relation, node));
    const comparison = comparisonOf(node, sides);
    if (side >= 0) ofSides[side].push(node);
    else if (comparison?.operator === '=' || comparison?.operator === SAME) {
      const terms = mapPair(comparison.terms, (term, i) => compile(term, scopeOf(sides[i])));
      equalities.push({ at: node.at, node, terms, matchesNulls: comparison.operator === SAME });
    } else others.push(node);
  }
  return { equalities, ofSides, others };
}

function splitBetween(node: SqlNode): SqlNode[] {
  if (node.kind !== 'call' || node.name !== 'BETWEEN') return [node];
  const [value, min, max] = node.args;
  return [
    { ...node, name: '>=', args: [value, min] },
    { ...node, name: '<=', args: [value, max] },
  ];
}

/** A comparison of a term of each side, turned so that the left side's comes first. */
function comparisonOf(node: SqlNode, [left, right]: Pair<Relation>): Comparison | undefined {
  if (node.kind !== 'call') return undefined;
  const [inner] = node.args;
  const isSame = node.name === 'NOT' && inner.kind === 'call' && inner.name === 'IS DISTINCT FROM';
  if (!isSame && !MIRRORED.has(node.name)) return undefined;
  const operator = isSame ? SAME : node.name;
  const [a, b] = isSame ? inner.args : node.args;
  if (isWithin(left, a) && isWithin(right, b)) return { operator, terms: [a, b] };
  if (isWithin(left, b) && isWithin(right, a)) return { operator: MIRRORED.get(operator) ?? SAME, terms: [b, a] };
  return undefined;
}

/** One range for each pair of times that the conditions compare. */
export function timeRangesOf(sides: Pair<Relation>, { equalities, others }: JoinCondition): TimeRange[] {
  const comparisons = [...equalities.flatMap(({ node }) => node ?? []), ...others];
  const ranges = new Map<string, TimeRange>();
  for (const range of [...equalities.flatMap(rangeOfEqual), ...comparisons.flatMap((node) => rangeOf(node, sides))]) {
    const name = JSON.stringify(range.times.map(digestOf));
    const { before, after, nodes } = ranges.get(name) ?? { ...range, nodes: [] };
    ranges.set(name, {
      times: range.times,
      before: Math.min(before, range.before),
      after: Math.min(after, range.after),
      nodes: [...nodes, ...range.nodes],
    });
  }
  return [...ranges.values()];
}

/** Rows that have the same event time, or whose windows end at the same time. */
function rangeOfEqual({ terms, matchesNulls }: Equality): TimeRange[] {
  const times = mapPair(terms, (term) =>
    term.bound?.part === 'end' ? boundsOf(term.bound.window, term)[2].expression : term,
  );
  const [left, right] = terms;
  const isTimed = times.every(({ clock }) => clock === 'event') && left.type.kind === right.type.kind;
  const areAlike = (left.bound?.part === 'end') === (right.bound?.part === 'end');
  return isTimed && areAlike && !matchesNulls ? [{ times, before: 0, after: 0, nodes: [] }] : [];
}

function rangeOf(node: SqlNode, sides: Pair<Relation>): TimeRange[] {
  const comparison = comparisonOf(node, sides);
  if (!comparison || comparison.operator === SAME) return [];
  const { operator, terms } = comparison;
  const [left, right] = mapPair(terms, (term, side) => shiftedTimeOf(term, sides[side]));
  const times = [left.time, right.time] as const;
  const isZoned = sides[0].settings.zone && times.filter(({ type }) => type.kind === 'TIMESTAMP_LTZ').length === 1;
  if (isZoned || !times.every(({ type, clock }) => isTime(type) && clock !== 'processing')) return [];
  const step = times.every(({ type }) => precisionOf(type) <= 3) ? 1 : HALF_MICROSECOND;
  const margin = operator.endsWith('=') ? 0 : step;
  const before = operator.startsWith('>') ? Number.POSITIVE_INFINITY : right.shift - left.shift - margin;
  const after = operator.startsWith('<') ? Number.POSITIVE_INFINITY : left.shift - right.shift - margin;
  return [{ times, before, after, nodes: [node] }];
}

/** Splits a term into a time and the milliseconds that constant intervals add to it. */
function shiftedTimeOf(node: SqlNode, relation: Relation): { time: Expression; shift: number } {
  const [base, shift] = outerShiftOf(node, relation) ?? [];
  if (base === undefined || shift === undefined) return { time: compile(node, scopeOf(relation)), shift: 0 };
  const inner = shiftedTimeOf(base, relation);
  return { time: inner.time, shift: inner.shift + shift };
}

function outerShiftOf(node: SqlNode, { settings }: Relation): [base: SqlNode, shift: number] | undefined {
  if (node.kind !== 'call') return undefined;
  const constantOf = (term: SqlNode): Expression | undefined => {
    const expression = isWithin({ columns: [] }, term) ? compile(term, emptyScope(settings)) : undefined;
    return expression?.constant === undefined || expression.constant === null ? undefined : expression;
  };
  if (node.name === 'TIMESTAMPADD') {
    const [unit, count] = node.args.slice(0, 2).map(constantOf);
    const millis = UNIT_MILLIS.get(String(unit?.constant));
    return millis && count && isIntegral(count.type) ? [node.args[2], millis * Number(count.constant)] : undefined;
  }
  if (node.name !== '+' && node.name !== '-') return undefined;
  const [a, b] = node.args.map(constantOf);
  if (b?.type.kind === 'INTERVAL') return [node.args[0], (node.name === '-' ? -1 : 1) * Number(b.constant)];
  return a?.type.kind === 'INTERVAL' && node.name === '+' ? [node.args[1], Number(a.constant)] : undefined;
}
