// GROUP BY, which has to be by a window.
import { freeName } from '../../base/names.js';
import { namesOf } from '../../columns/batch.js';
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
import {
  BIGINT,
  bitsOf,
  DOUBLE,
  INT,
  isIntegral,
  isNumber,
  MAX_PRECISION,
  STRING,
  TIMESTAMP,
  typeText,
} from '../values/types.js';
import { addStateful, asField, materialize, type Relation, scopeOf } from './relation.js';
import { boundsOf, windowed, windowTimeOf } from './windows.js';

const WINDOWS = ['TUMBLE', 'HOP', 'SESSION'];
const OLD_BOUND = /^(?:TUMBLE|HOP|SESSION)_(START|END|ROWTIME)$/;

// A total that is not the result itself may be of any size, and comes as text.
const ANY_SIZE = Number.POSITIVE_INFINITY;

/** Two nodes that say the same have one signature. */
const signature = (node: SqlNode): string =>
  JSON.stringify(node, (name, value) => (name === 'at' || name === 'table' ? undefined : value));

/** What a window has to work out for an aggregate, and how the result follows from that. */
interface Recipe {
  /** A sum of whole numbers has the `bits` of `NamedAggregate`. */
  readonly parts: readonly (readonly [kind: AggregateKind, of: Expression | undefined, bits?: number])[];
  finish(parts: readonly Expression[]): Expression;
}

function recipeOf({ name, at }: SqlCall, args: readonly Expression[]): Recipe {
  const [arg] = argumentsOf({ name, at, args, zone: undefined }, name === 'COUNT' ? 0 : 1, 1);
  if (name === 'COUNT') return { parts: [['count', arg]], finish: ([count]) => cast(count, BIGINT, undefined) };
  const { type } = arg;
  const isSum = name === 'SUM' || name === 'AVG';
  if (isSum && !isNumber(type)) throw new SqlError(arg.at, `${name} takes numbers, and not ${typeText(type)}.`);
  const kind = isSum ? 'sum' : name === 'MIN' ? 'min' : 'max';
  if (type.kind === 'DECIMAL') {
    const digits = strict(BIGINT, at, [arg], (value: bigint) => {
      if (BigInt.asIntN(64, value) !== value) throw new Error(`${name} takes decimals of up to 18 digits`);
      return value;
    });
    const result = isSum
      ? { ...type, precision: MAX_PRECISION, scale: Math.max(type.scale, name === 'AVG' ? 6 : 0) }
      : type;
    const finish = (total: bigint | string, count: number): bigint | null =>
      toDecimal(
        divideRounding(BigInt(total) * tenTo(result.scale - type.scale), name === 'AVG' ? BigInt(count) : 1n),
        result.scale,
        result,
      );
    return {
      parts: [
        [kind, digits, isSum ? ANY_SIZE : undefined],
        ['count', digits],
      ],
      finish: (parts) => strict(result, at, parts, finish),
    };
  }
  if (!isSum) return { parts: [[kind, arg]], finish: ([extreme]) => extreme };
  const wide = cast(arg, isIntegral(type) ? BIGINT : DOUBLE, undefined);
  const bits = isIntegral(type) ? (name === 'SUM' ? bitsOf(type) : ANY_SIZE) : undefined;
  if (name === 'SUM') return { parts: [['sum', wide, bits]], finish: ([total]) => cast(total, type, undefined) };
  // The mean of whole numbers is whole.
  const mean = isIntegral(type)
    ? (total: string, count: number) => BigInt(total) / BigInt(count)
    : (total: number, count: number) => total / count;
  return {
    parts: [
      ['sum', wide, bits],
      ['count', wide],
    ],
    finish: (parts) => cast(strict(wide.type, at, parts, mean), type, undefined),
  };
}

export function aggregatesIn(nodes: readonly SqlNode[]): SqlCall[] {
  return nodes.flatMap((node) => findCalls(node, ({ name, over }) => !over && AGGREGATES.includes(name)));
}

/** `nodes` are all that the query works out of the groups. Gives the scope for those. */
export function group(
  given: Relation,
  { groupBy = [], at }: Select,
  table: string | undefined,
  nodes: readonly SqlNode[],
): [Relation, Scope] {
  const isOldWindow = (node: SqlNode): node is SqlCall => node.kind === 'call' && WINDOWS.includes(node.name);
  const scope = scopeOf(given, table);
  const keyNodes = groupBy.filter((node) => !isOldWindow(node));
  const all = keyNodes.map((node) => compile(node, scopeOf(given, table, node.kind === 'column')));
  const old = groupBy.find(isOldWindow);
  const [oldTime, ...oldSizes] = old
    ? argumentsOf({ ...old, args: old.args.map((arg) => compile(arg, scope)), zone: undefined }, 2, 4)
    : [];
  const input = old ? windowed(given, { text: old.name, at: old.at }, oldTime, oldSizes, all) : given;
  const windowTime = windowTimeOf(old ? input.columns.slice(-3).map(({ expression }) => expression) : all);
  if (!windowTime?.bound)
    throw unsupported(
      groupBy[0]?.at ?? at,
      'An aggregate or a GROUP BY without a window',
      'Group by window_start and window_end of TUMBLE, HOP or SESSION.',
    );
  const { window } = windowTime.bound;
  const keys = all.filter(({ bound }) => bound?.window !== window);
  const { session } = input;
  if (window.slide === undefined && !session) throw unsupported(at, 'A second GROUP BY of sessions');
  if (
    session &&
    (session.partition.length !== keys.length ||
      !session.partition.every(({ field }) => keys.some((key) => key.field === field)))
  )
    throw new SqlError(
      session.at,
      'a SESSION has to be grouped by its window and by the columns of its PARTITION BY, and by no others.',
    );
  const calls = aggregatesIn(nodes);
  const args = calls.map((call) => call.args.map((arg) => compile(arg, scope)));
  const recipes = calls.map((call, i) => recipeOf(call, args[i]));
  const digests = calls.map(({ name }, i) => digestOfCall(name, args[i]));
  const traits = { partition: digestsOf(keys), 'window function': window.digest, aggregation: digests.join(', ') };
  const parts = recipes.flatMap((recipe) => recipe.parts);
  const inputs = [...new Set([...keys, ...parts.flatMap(([, expression]) => expression ?? [])])];
  const columns = [session?.time ?? windowTime, ...inputs].map((expression) => ({
    name: 'value',
    // The window's own fields have these names.
    expression: /^window(?:Start|End)$/.test(expression.field ?? '') ? { ...expression, field: undefined } : expression,
  }));
  const [relation, [time, ...fields]] = materialize({ ...input, session: undefined }, columns, false);
  const fieldOf = new Map<Expression | undefined, (typeof fields)[number]>(
    inputs.map((expression, i) => [expression, fields[i]]),
  );
  const key = [...new Set(fields.slice(0, keys.length))];
  const taken = new Set(namesOf(key));
  const aggregates = parts.map(([kind, expression, bits], i) => ({
    bits,
    ...nameAggregate(
      freeName(`${kind}${i}`, taken),
      { kind, column: fieldOf.get(expression)?.name },
      relation.chain.fields,
    ),
  }));
  const output = windowFields(key, aggregates);
  const grouped = addStateful(
    relation,
    { name: 'GROUP BY', at, key, time: [time, window.clock === 'event'], fields: output, traits },
    (options) => {
      const aggregation = { ...options, time: time.name, aggregates, output, emit: 'final' } as const;
      // The rows have been spread over their windows, and each window ends in a stretch of its own.
      return window.slide === undefined
        ? sessionWindows(aggregation, window.size)
        : fixedWindows({ ...aggregation, realSize: window.size }, window.slide, window.slide);
    },
  );

  const [start, end] = ['windowStart', 'windowEnd'].map((name) => fieldExpression(name, TIMESTAMP, at));
  const bounds = new Map(
    boundsOf(window, end, session && start).map(({ expression }) => [expression.bound?.part as string, expression]),
  );
  const results = new Map(
    parts.map((part, i) => {
      const [kind, of, bits] = part;
      const type = kind === 'count' ? INT : bits === ANY_SIZE ? STRING : (of as Expression).type;
      return [part, fieldExpression(aggregates[i].field.name, type, at)];
    }),
  );
  const known = new Map<string, Expression | undefined>([
    ...all.map(
      (each, i) =>
        [
          signature(keyNodes[i]),
          keys.includes(each)
            ? asField({ ...each, clock: undefined }, fieldOf.get(each)?.name as string)
            : bounds.get(each.bound?.part as string),
        ] as const,
    ),
    ...calls.map(
      (call, i) =>
        [
          signature(call),
          {
            ...recipes[i].finish(recipes[i].parts.map((part) => results.get(part) as Expression)),
            digest: digests[i],
          },
        ] as const,
    ),
  ]);
  const resolve = (node: SqlNode): Expression | undefined => {
    const part = old && node.kind === 'call' ? OLD_BOUND.exec(node.name)?.[1] : undefined;
    const found = part ? bounds.get(part.replace('ROW', '').toLowerCase()) : known.get(signature(node));
    if (found || node.kind !== 'column') return found;
    scopeOf(given, table, true).resolve(node);
    throw new SqlError(node.at, `${node.name} has to be in GROUP BY, or inside an aggregate such as MAX.`);
  };
  return [
    { ...grouped, columns: [] },
    { zone: scope.zone, resolve },
  ];
}
