import { DAY, HOUR } from '../../base/time.js';
import { MAX_PRECISION, type SqlType } from '../values/types.js';
import type { Cursor } from './cursor.js';
import { SqlFault, unsupported } from './tokens.js';
import type { Call, Node, Ordering, Over } from './tree.js';

export const UNIT_MILLIS = new Map(
  Object.entries({ MILLISECOND: 1, SECOND: 1000, MINUTE: 60_000, HOUR, DAY, WEEK: 7 * DAY }),
);
export const UNIT_MONTHS = new Map(Object.entries({ MONTH: 1, QUARTER: 3, YEAR: 12 }));

const MAX_DEPTH = 400;
const PLAIN_TYPES = new Map<string, SqlType['kind']>([
  ...(['BOOLEAN', 'TINYINT', 'SMALLINT', 'INT', 'BIGINT', 'FLOAT', 'DOUBLE', 'STRING', 'DATE'] as const).map(
    (kind) => [kind, kind] as const,
  ),
  ['INTEGER', 'INT'],
  ['VARCHAR', 'STRING'],
  ['CHAR', 'STRING'],
]);

const call = (at: number, name: string, ...args: Node[]): Call => ({ kind: 'call', at, name, args });

export function parseType(input: Cursor): SqlType {
  const { key, kind, at } = input.peek();
  if (kind !== 'word') throw input.expected('a type');
  input.next();
  const isDecimal = ['DECIMAL', 'DEC', 'NUMERIC'].includes(key);
  const plain = PLAIN_TYPES.get(key);
  if (!plain && !isDecimal && key !== 'TIMESTAMP' && key !== 'TIMESTAMP_LTZ') throw unsupported(at, `The type ${key}`);
  if (key === 'DOUBLE') input.takes('PRECISION');
  const [precision = isDecimal ? 10 : 6, scale = 0] = input.sees('(')
    ? input.inParentheses(() => input.list(() => input.whole()))
    : [];
  if (plain) return { kind: plain } as SqlType;
  if (precision > (isDecimal ? MAX_PRECISION : 9) || scale > precision)
    throw new SqlFault(at, `${key} cannot have so many digits.`);
  if (isDecimal) return { kind: 'DECIMAL', precision, scale };
  input.refuse(['WITH TIME ZONE']);
  const isInstant =
    key === 'TIMESTAMP_LTZ' || input.takesOne('WITH LOCAL TIME ZONE', 'WITHOUT TIME ZONE') === 'WITH LOCAL TIME ZONE';
  return { kind: isInstant ? 'TIMESTAMP_LTZ' : 'TIMESTAMP', precision };
}

export function parseExpression(input: Cursor): Node {
  return checkedDepth(joined(input, 'OR', () => joined(input, 'AND', () => negation(input))));
}

/** A chain such as a + b + c is a level for each operator, and all later passes recurse. */
function checkedDepth(node: Node): Node {
  let level = [node];
  for (let depth = 0; level.length > 0; depth++) {
    if (depth > MAX_DEPTH)
      throw new SqlFault(node.at, `this expression is more than ${MAX_DEPTH} operations deep, which is the limit.`);
    level = level.flatMap((each) => (each.kind === 'call' ? each.args : []));
  }
  return node;
}

function joined(input: Cursor, name: string, operand: () => Node): Node {
  const args = [operand()];
  const { at } = input;
  while (input.takes(name)) args.push(operand());
  return args.length === 1 ? args[0] : { kind: 'call', at, name, args };
}

function negation(input: Cursor): Node {
  const { at } = input;
  if (input.takes('NOT'))
    return call(
      at,
      'NOT',
      input.nested(() => negation(input)),
    );
  let node = sum(input);
  for (let next = predicate(input, node); next; next = predicate(input, node)) node = next;
  return node;
}

function predicate(input: Cursor, left: Node): Node | undefined {
  const { at } = input;
  const comparison = input.takesOne('=', '<>', '!=', '<=', '>=', '<', '>');
  if (comparison) return call(at, comparison === '!=' ? '<>' : comparison, left, sum(input));
  const isTest = input.takes('IS');
  const isNegated = input.takes('NOT');
  const node = isTest ? test(input, at, left) : membership(input, at, left);
  if (!node && isNegated) throw input.expected('IN, LIKE or BETWEEN');
  return node && isNegated ? call(at, 'NOT', node) : node;
}

function test(input: Cursor, at: number, left: Node): Node {
  const what = input.takesOne('NULL', 'UNKNOWN', 'TRUE', 'FALSE', 'DISTINCT FROM');
  if (!what) throw input.expected('NULL, TRUE, FALSE or DISTINCT FROM');
  return what === 'DISTINCT FROM'
    ? call(at, 'IS DISTINCT FROM', left, sum(input))
    : call(at, `IS ${what === 'UNKNOWN' ? 'NULL' : what}`, left);
}

function membership(input: Cursor, at: number, left: Node): Node | undefined {
  input.refuse(['SIMILAR TO', 'BETWEEN SYMMETRIC']);
  input.refuse(['IN ( SELECT', 'IN ( WITH'], 'IN with a subquery, which is a join,');
  if (input.takes('IN'))
    return {
      kind: 'call',
      at,
      name: 'IN',
      args: [left, ...input.inParentheses(() => input.list(() => parseExpression(input)))],
    };
  if (input.takes('LIKE')) return call(at, 'LIKE', left, sum(input), ...(input.takes('ESCAPE') ? [sum(input)] : []));
  if (!input.takes('BETWEEN')) return undefined;
  const least = sum(input);
  input.expect('AND');
  return call(at, 'BETWEEN', left, least, sum(input));
}

function chained(input: Cursor, symbols: readonly string[], operand: () => Node): Node {
  let node = operand();
  while (symbols.includes(input.peek().key)) {
    const { at, key } = input.next();
    node = call(at, key, node, operand());
  }
  return node;
}

function sum(input: Cursor): Node {
  return chained(input, ['+', '-'], () => chained(input, ['*', '/', '%', '||'], () => signed(input)));
}

function signed(input: Cursor): Node {
  const { at } = input;
  const sign = input.takesOne('-', '+');
  if (sign === '-' && input.peek().kind === 'number') return { kind: 'number', at, text: `-${input.next().text}` };
  if (!sign) return primary(input);
  const operand = input.nested(() => signed(input));
  return sign === '-' ? call(at, 'NEGATE', operand) : operand;
}

function primary(input: Cursor): Node {
  const { kind, text, key, at } = input.peek();
  input.refuse(['( SELECT', '( WITH', 'EXISTS ('], 'A subquery in an expression, which is a join,');
  input.refuse(['ARRAY [', 'MAP [', 'ROW ('], `The type ${key}`);
  if (kind === 'number' || kind === 'string') return input.next() && { kind, at, text };
  if (key === '(') return input.inParentheses(() => parseExpression(input));
  if (input.takesOne('TRUE', 'FALSE', 'NULL', 'UNKNOWN'))
    return { kind: 'constant', at, value: key === 'TRUE' ? true : key === 'FALSE' ? false : null };
  if (input.takes('CASE')) return input.nested(() => choice(input, at));
  const second = input.peek(1);
  if (key === 'INTERVAL' && (second.kind === 'string' || second.kind === 'number' || second.key === '-'))
    return interval(input);
  if ((key === 'TIMESTAMP' || key === 'DATE') && second.kind === 'string') {
    input.next();
    const written = input.string();
    const precision = Math.min(9, /\.(\d*)$/.exec(written.text)?.[1].length ?? 0);
    return {
      ...call(at, 'CAST', { kind: 'string', ...written, at }),
      type: key === 'DATE' ? { kind: key } : { kind: key, precision },
    };
  }
  if (second.key === '(' && (input.isAtName || key === 'LEFT' || key === 'RIGHT')) return functionCall(input);
  if (input.takesOne('CURRENT_TIMESTAMP', 'LOCALTIMESTAMP', 'CURRENT_DATE')) return call(at, key);
  if (!input.isAtName) throw input.expected('a value or a name');
  const first = input.name().text;
  return input.takes('.')
    ? { kind: 'column', at, table: first, name: input.name().text }
    : { kind: 'column', at, name: first };
}

/** The arguments are what is compared, if anything is; each condition and its result; and last the other result. */
function choice(input: Cursor, at: number): Node {
  const args = input.sees('WHEN') ? [] : [parseExpression(input)];
  const name = args.length > 0 ? 'CASE OF' : 'CASE WHEN';
  do {
    input.expect('WHEN');
    args.push(parseExpression(input));
    input.expect('THEN');
    args.push(parseExpression(input));
  } while (input.sees('WHEN'));
  args.push(input.takes('ELSE') ? parseExpression(input) : { kind: 'constant', at, value: null });
  input.expect('END');
  return { kind: 'call', at, name, args };
}

function unit(input: Cursor): Node & { text: string } {
  if (input.peek().kind !== 'word') throw input.expected('a unit such as SECOND');
  const { at, key } = input.next();
  return { kind: 'string', at, text: key.replace(/S$/, '') };
}

function interval(input: Cursor): Node {
  const { at } = input.next();
  const sign = input.takes('-') ? -1 : 1;
  const { text } = input.next();
  const { text: name } = unit(input);
  if (input.sees('(')) input.inParentheses(() => input.list(() => input.whole()));
  input.refuse(['TO'], 'An interval of several units');
  const size = UNIT_MILLIS.get(name) ?? UNIT_MONTHS.get(name);
  if (!size || !(name === 'SECOND' ? /^[+-]?\d{1,9}(\.\d+)?$/ : /^[+-]?\d{1,9}$/).test(text.trim()))
    throw new SqlFault(
      at,
      "an interval is written as INTERVAL '5' SECOND, or with MINUTE, HOUR, DAY, WEEK, MONTH or YEAR.",
    );
  return {
    kind: 'interval',
    at,
    amount: sign * Math.round(Number(text) * size),
    unit: UNIT_MILLIS.has(name) ? 'millis' : 'months',
  };
}

function functionCall(input: Cursor): Node {
  const { at, text } = input.next();
  const node = input.inParentheses(() => insideCall(input, at, text.toUpperCase()));
  input.refuse(['FILTER (', 'IGNORE NULLS']);
  if (!input.takes('OVER')) return node;
  return { ...node, over: input.sees('(') ? parseOver(input) : input.name() };
}

/** Some functions have keywords where others have commas. */
function insideCall(input: Cursor, at: number, name: string): Call {
  const value = (): Node => parseExpression(input);
  const after = (keys: string): Node[] => (input.takes(keys) ? [value()] : []);
  if (input.sees(')') || (name === 'COUNT' && input.takes('*'))) return call(at, name);
  input.refuse(['DISTINCT'], `${name}(DISTINCT …)`);
  if (name === 'EXTRACT') return call(at, name, unit(input), ...after('FROM'));
  if (name === 'TIMESTAMPADD' || name === 'TIMESTAMPDIFF')
    return call(at, name, unit(input), ...after(','), ...after(','));
  if (name === 'POSITION') return call(at, name, sum(input), ...after('IN'));
  if (name === 'TRIM') {
    const side: Node = { kind: 'string', at, text: input.takesOne('LEADING', 'TRAILING', 'BOTH') ?? 'BOTH' };
    return call(at, name, side, ...[...(input.sees('FROM') ? [] : [value()]), ...after('FROM')].reverse());
  }
  const args = input.list(value);
  if (name === 'CAST' || name === 'TRY_CAST') {
    input.expect('AS');
    return { kind: 'call', at, name, args, type: parseType(input) };
  }
  if (name === 'SUBSTRING') args.push(...after('FROM'), ...after('FOR'));
  return input.takes('TO') ? call(at, `${name} TO`, args[0], unit(input)) : { kind: 'call', at, name, args };
}

export function parseOver(input: Cursor): Over {
  const ordering = (): Ordering => {
    const by = parseExpression(input);
    const descends = input.takesOne('ASC', 'DESC') === 'DESC';
    const nulls = input.takesOne('NULLS FIRST', 'NULLS LAST');
    return { by, descends, nullsFirst: nulls ? nulls === 'NULLS FIRST' : !descends };
  };
  const keys = (): Node[] => {
    // Recipes often put several keys in parentheses, which makes no difference.
    const isList = input.sees('(') && input.peek(2).key === ',';
    return isList ? input.inParentheses(() => input.list(() => parseExpression(input))) : [parseExpression(input)];
  };
  return input.inParentheses(() => {
    const partition = input.takes('PARTITION BY') ? input.list(keys).flat() : [];
    input.expect('ORDER BY');
    const order = input.list(ordering);
    input.takesOne(...['ROWS', 'RANGE'].map((frame) => `${frame} BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW`));
    input.refuse(['ROWS', 'RANGE'], 'A frame of ROWS or RANGE');
    return { partition, order };
  });
}
