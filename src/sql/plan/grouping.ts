// GROUP BY, which has to be by a window.

import { freeName } from '../../base/names.js';
import { namesOf } from '../../columns/batch.js';
import { MAX_PRECISION } from '../../columns/logical-types.js';
import { type AggregateKind, nameAggregate } from '../../operators/windows/aggregates.js';
import { fixedWindows } from '../../operators/windows/fixed.js';
import { sessionWindows } from '../../operators/windows/sessions.js';
import { windowFields } from '../../operators/windows/window.js';
import { AGGREGATES, compile, findCalls, type Scope } from '../expressions/compile.js';
import { digestOfCall, digestsOf } from '../expressions/digest.js';
import { argumentsOf, cast, type Expression, fieldExpression, strict } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { Select, SqlCall, SqlNode } from '../syntax/tree.js';
import { divideRounding, tenTo, toDecimal } from '../values/decimals.js';
import { BIGINT, bitsOf, DOUBLE, INT, isIntegral, isNumber, STRING, TIMESTAMP, typeText } from '../values/types.js';
import { asField, materialize, type Relation } from './relation.js';
import { findColumns, scopeOf } from './scope.js';
import { addStateful } from './stateful.js';
import { boundsOf, planWindows, windowTimeOf } from './windows.js';

// The legacy syntax is GROUP BY TUMBLE(…), with TUMBLE_START(…) and the like for the bounds.
const LEGACY_WINDOWS = ['TUMBLE', 'HOP', 'SESSION'];
const LEGACY_BOUND = /^(?:TUMBLE|HOP|SESSION)_(START|END|ROWTIME)$/;

// The `bits` of a sum that is not itself the result. It cannot overflow, and comes as text.
const ANY_SIZE = Number.POSITIVE_INFINITY;

/** An aggregate of the window operator. A sum of integers has the `bits` of `NamedAggregate`. */
type Accumulator = { readonly kind: AggregateKind; readonly input: Expression | undefined; readonly bits?: number };

/** A SQL aggregate as accumulators, such as a sum and a count for AVG, and the result as an expression of those. */
interface Decomposition {
  readonly accumulators: readonly Accumulator[];
  finish(totals: readonly Expression[]): Expression;
}

/** Equal for two nodes that differ only in where they stand, or in whether they name the table of a column. */
function signatureIn(relation: Relation, node: SqlNode): string {
  return JSON.stringify(node, (name, value: SqlNode | undefined) => {
    if (name === 'at') return undefined;
    const [column, other] = value?.kind === 'column' ? findColumns(relation, value) : [];
    return column && !other ? relation.columns.indexOf(column) : value;
  });
}

const isLegacyWindow = (node: SqlNode): node is SqlCall => node.kind === 'call' && LEGACY_WINDOWS.includes(node.name);

function decompose({ name, at }: SqlCall, args: readonly Expression[]): Decomposition {
  const [arg] = argumentsOf({ name, at, args, zone: undefined }, name === 'COUNT' ? 0 : 1, 1);
  const countOf = (input: Expression | undefined): Accumulator => ({ kind: 'count', input });
  if (name === 'COUNT') return { accumulators: [countOf(arg)], finish: ([count]) => cast(count, BIGINT, undefined) };
  const { type } = arg;
  const isSum = name === 'SUM' || name === 'AVG';
  if (isSum && !isNumber(type)) throw new SqlError(arg.at, `${name} takes numbers, and not ${typeText(type)}.`);
  const kind = isSum ? 'sum' : name === 'MIN' ? 'min' : 'max';
  if (type.kind === 'DECIMAL') {
    const digits = strict(BIGINT, at, [arg], (value: bigint) => {
      if (BigInt.asIntN(64, value) !== value) throw new Error(`${name} takes decimals of up to 18 digits`);
      return value;
    });
    const scale = name === 'AVG' ? Math.max(type.scale, 6) : type.scale;
    const result = isSum ? { ...type, precision: MAX_PRECISION, scale } : type;
    const compute = (total: bigint | string, count: number): bigint | null => {
      const scaled = BigInt(total) * tenTo(scale - type.scale);
      return toDecimal(divideRounding(scaled, name === 'AVG' ? BigInt(count) : 1n), scale, result);
    };
    const total: Accumulator = { kind, input: digits, bits: isSum ? ANY_SIZE : undefined };
    return { accumulators: [total, countOf(digits)], finish: (totals) => strict(result, at, totals, compute) };
  }
  if (!isSum) return { accumulators: [{ kind, input: arg }], finish: ([extreme]) => extreme };
  const wide = cast(arg, isIntegral(type) ? BIGINT : DOUBLE, undefined);
  const bits = isIntegral(type) ? (name === 'SUM' ? bitsOf(type) : ANY_SIZE) : undefined;
  const sum: Accumulator = { kind, input: wide, bits };
  if (name === 'SUM') return { accumulators: [sum], finish: ([total]) => cast(total, type, undefined) };
  // As in Flink, the average of integers is an integer.
  const mean = isIntegral(type)
    ? (total: string, count: number) => BigInt(total) / BigInt(count)
    : (total: number, count: number) => total / count;
  const finish: Decomposition['finish'] = (totals) => cast(strict(wide.type, at, totals, mean), type, undefined);
  return { accumulators: [sum, countOf(wide)], finish };
}

export function aggregatesIn(nodes: readonly SqlNode[]): SqlCall[] {
  return nodes.flatMap((node) => findCalls(node, ({ name, over }) => !over && AGGREGATES.includes(name)));
}

/** `nodes` are the expressions that the query computes from the groups. Returns the scope to compile them in. */
export function planGroupBy(
  given: Relation,
  { groupBy = [], at }: Select,
  nodes: readonly SqlNode[],
): [Relation, Scope] {
  const scope = scopeOf(given);
  const signatureOf = (node: SqlNode): string => signatureIn(given, node);
  const compileArgs = (call: SqlCall): Expression[] => call.args.map((arg) => compile(arg, scope));
  const termNodes = groupBy.filter((node) => !isLegacyWindow(node));
  const terms = termNodes.map((node) => compile(node, scopeOf(given, node.kind === 'column')));
  const legacy = groupBy.find(isLegacyWindow);
  let input = given;
  if (legacy) {
    const [time, ...sizes] = argumentsOf({ ...legacy, args: compileArgs(legacy), zone: undefined }, 2, 4);
    input = planWindows(given, { text: legacy.name, at: legacy.at }, time, sizes, terms);
  }
  const windowTime = windowTimeOf(legacy ? input.columns.slice(-3).map(({ expression }) => expression) : terms);
  if (!windowTime?.bound) {
    const remedy = 'Group by window_start and window_end of TUMBLE, HOP or SESSION.';
    throw unsupported(groupBy[0]?.at ?? at, 'An aggregate or a GROUP BY without a window', remedy);
  }
  const { window } = windowTime.bound;
  const keys = terms.filter(({ bound }) => bound?.window !== window);
  const { session } = input;
  if (window.slide === undefined && !session) throw unsupported(at, 'A second GROUP BY of sessions');
  const isKey = ({ field }: Expression): boolean => keys.some((key) => key.field === field);
  if (session && (session.partition.length !== keys.length || !session.partition.every(isKey)))
    throw new SqlError(
      session.at,
      'a SESSION has to be grouped by its window and by the columns of its PARTITION BY, and by no others.',
    );

  const calls = aggregatesIn(nodes);
  const args = calls.map(compileArgs);
  const decomposed = calls.map((call, i) => decompose(call, args[i]));
  const digests = calls.map(({ name }, i) => digestOfCall(name, args[i]));
  const traits = { partition: digestsOf(keys), 'window function': window.digest, aggregation: digests.join(', ') };
  const accumulators = decomposed.flatMap((aggregate) => aggregate.accumulators);
  const inputs = [...new Set([...keys, ...accumulators.flatMap((accumulator) => accumulator.input ?? [])])];
  const columns = [session?.time ?? windowTime, ...inputs].map((expression) => ({
    name: 'value',
    // The window operator's output has fields of these names, so such an input is copied to another field.
    expression: /^window(?:Start|End)$/.test(expression.field ?? '') ? { ...expression, field: undefined } : expression,
  }));
  const [relation, [time, ...fields]] = materialize({ ...input, session: undefined }, columns, false);
  const fieldNames = new Map(inputs.map((expression, i) => [expression, fields[i].name]));
  const fieldOf = (expression: Expression): string => fieldNames.get(expression) as string;
  const key = [...new Set(fields.slice(0, keys.length))];
  const taken = new Set(namesOf(key));
  const aggregates = accumulators.map(({ kind, input, bits }, i) => ({
    bits,
    ...nameAggregate(freeName(`${kind}${i}`, taken), { kind, column: input && fieldOf(input) }, relation.chain.fields),
  }));
  const output = windowFields(key, aggregates);
  const step = { name: 'GROUP BY', at, key, time: [time, window.clock === 'event'] as const, fields: output, traits };
  const grouped = addStateful(relation, step, (keyed) => {
    const aggregation = { ...keyed, time: time.name, aggregates, output, emit: 'final' } as const;
    if (window.slide === undefined) return sessionWindows(aggregation, window.size);
    // Rows were copied for each of their windows, whose ends are a slide apart, so tumbling by the slide groups them.
    return fixedWindows({ ...aggregation, realSize: window.size }, window.slide, window.slide);
  });

  const [start, end] = ['windowStart', 'windowEnd'].map((name) => fieldExpression(name, TIMESTAMP, at));
  const bounds = boundsOf(window, end, session && start).map(({ expression }) => expression);
  const boundOf = (part?: string): Expression | undefined => bounds.find(({ bound }) => bound?.part === part);
  const totalOf = (accumulator: Accumulator): Expression => {
    const { kind, input, bits } = accumulator;
    const type = kind === 'count' ? INT : bits === ANY_SIZE ? STRING : (input as Expression).type;
    return fieldExpression(aggregates[accumulators.indexOf(accumulator)].field.name, type, at);
  };
  const results = new Map<string, Expression | undefined>();
  for (const [i, term] of terms.entries()) {
    const result = keys.includes(term)
      ? asField({ ...term, clock: undefined }, fieldOf(term))
      : boundOf(term.bound?.part);
    results.set(signatureOf(termNodes[i]), result);
  }
  for (const [i, { finish, accumulators }] of decomposed.entries())
    results.set(signatureOf(calls[i]), { ...finish(accumulators.map(totalOf)), digest: digests[i] });
  const resolve = (node: SqlNode): Expression | undefined => {
    const part = legacy && node.kind === 'call' ? LEGACY_BOUND.exec(node.name)?.[1] : undefined;
    const found = part ? boundOf(part.replace('ROW', '').toLowerCase()) : results.get(signatureOf(node));
    if (found || node.kind !== 'column') return found;
    // This throws if there is no such column, which is the better message.
    scopeOf(given, true).resolve(node);
    throw new SqlError(node.at, `${node.name} has to be in GROUP BY, or inside an aggregate such as MAX.`);
  };
  return [
    { ...grouped, columns: [] },
    { zone: scope.zone, resolve },
  ];
}
