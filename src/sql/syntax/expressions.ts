import { DAY, HOUR } from '../../base/time.js';
import { MAX_PRECISION } from '../../columns/logical-types.js';
import type { SqlType } from '../values/types.js';
import type { Parser } from './parser.js';
import { SqlError, unsupported } from './tokens.js';
import type { SqlCall, SqlNode, WindowSpec } from './tree.js';

export const UNIT_MILLIS = new Map(
  Object.entries({ MILLISECOND: 1, SECOND: 1000, MINUTE: 60_000, HOUR, DAY, WEEK: 7 * DAY }),
);
export const UNIT_MONTHS = new Map(Object.entries({ MONTH: 1, QUARTER: 3, YEAR: 12 }));

const MAX_DEPTH = 400;
const PLAIN_TYPES = ['BOOLEAN', 'TINYINT', 'SMALLINT', 'INT', 'BIGINT', 'FLOAT', 'DOUBLE', 'STRING', 'DATE'] as const;
const TYPE_ALIASES = new Map(Object.entries({ INTEGER: 'INT', VARCHAR: 'STRING', CHAR: 'STRING' }));

const call = (at: number, name: string, ...args: SqlNode[]): SqlCall => ({ kind: 'call', at, name, args });

export function parseType(parser: Parser): SqlType {
  const { key, kind, at } = parser.peek();
  if (kind !== 'word') throw parser.expected('a type');
  parser.next();
  const isDecimal = ['DECIMAL', 'DEC', 'NUMERIC'].includes(key);
  const plain = PLAIN_TYPES.find((name) => name === (TYPE_ALIASES.get(key) ?? key));
  if (!plain && !isDecimal && key !== 'TIMESTAMP' && key !== 'TIMESTAMP_LTZ') throw unsupported(at, `The type ${key}`);
  if (key === 'DOUBLE') parser.accept('PRECISION');
  const [precision = isDecimal ? 10 : 6, scale = 0] = parser.isAt('(') ? parser.tuple(() => parser.integer()) : [];
  if (plain) return { kind: plain };
  if (precision > (isDecimal ? MAX_PRECISION : 9) || scale > precision)
    throw new SqlError(at, `${key} cannot have so many digits.`);
  if (isDecimal) return { kind: 'DECIMAL', precision, scale };
  parser.refuse(['WITH TIME ZONE']);
  const isInstant =
    key === 'TIMESTAMP_LTZ' || parser.acceptAny('WITH LOCAL TIME ZONE', 'WITHOUT TIME ZONE') === 'WITH LOCAL TIME ZONE';
  return { kind: isInstant ? 'TIMESTAMP_LTZ' : 'TIMESTAMP', precision };
}

export function parseExpression(parser: Parser): SqlNode {
  return checkDepth(parseConnective(parser, 'OR', () => parseConnective(parser, 'AND', () => parseNot(parser))));
}

export function parseTuple(parser: Parser): SqlNode[] {
  return parser.tuple(() => parseExpression(parser));
}

/** A chain such as a + b + c nests once for each operator, and could overflow the stack in a later pass. */
function checkDepth(node: SqlNode): SqlNode {
  let level = [node];
  for (let depth = 0; level.length > 0; depth++) {
    if (depth > MAX_DEPTH)
      throw new SqlError(node.at, `this expression is more than ${MAX_DEPTH} operations deep, which is the limit.`);
    level = level.flatMap((parent) => (parent.kind === 'call' ? parent.args : []));
  }
  return node;
}

function parseConnective(parser: Parser, name: string, operand: () => SqlNode): SqlNode {
  const args = [operand()];
  const { at } = parser;
  while (parser.accept(name)) args.push(operand());
  return args.length === 1 ? args[0] : { kind: 'call', at, name, args };
}

function parseNot(parser: Parser): SqlNode {
  const { at } = parser;
  if (parser.accept('NOT')) return parser.nested(() => call(at, 'NOT', parseNot(parser)));
  let node = parseSum(parser);
  for (let next = parsePredicate(parser, node); next; next = parsePredicate(parser, node)) node = next;
  return node;
}

function parsePredicate(parser: Parser, left: SqlNode): SqlNode | undefined {
  const { at } = parser;
  const comparison = parser.acceptAny('=', '<>', '!=', '<=', '>=', '<', '>');
  if (comparison) return call(at, comparison === '!=' ? '<>' : comparison, left, parseSum(parser));
  const isTest = parser.accept('IS');
  const isNegated = parser.accept('NOT');
  const node = isTest ? parseIs(parser, at, left) : parseInLikeBetween(parser, at, left);
  if (!node && isNegated) throw parser.expected('IN, LIKE or BETWEEN');
  return node && isNegated ? call(at, 'NOT', node) : node;
}

function parseIs(parser: Parser, at: number, left: SqlNode): SqlNode {
  const what = parser.acceptAny('NULL', 'UNKNOWN', 'TRUE', 'FALSE', 'DISTINCT FROM');
  if (!what) throw parser.expected('NULL, TRUE, FALSE or DISTINCT FROM');
  return what === 'DISTINCT FROM'
    ? call(at, 'IS DISTINCT FROM', left, parseSum(parser))
    : call(at, `IS ${what === 'UNKNOWN' ? 'NULL' : what}`, left);
}

function parseInLikeBetween(parser: Parser, at: number, left: SqlNode): SqlNode | undefined {
  parser.refuse(['SIMILAR TO', 'BETWEEN SYMMETRIC']);
  parser.refuse(['IN ( SELECT', 'IN ( WITH'], 'IN with a subquery');
  if (parser.accept('IN')) return { kind: 'call', at, name: 'IN', args: [left, ...parseTuple(parser)] };
  if (parser.accept('LIKE'))
    return call(at, 'LIKE', left, parseSum(parser), ...(parser.accept('ESCAPE') ? [parseSum(parser)] : []));
  if (!parser.accept('BETWEEN')) return undefined;
  const min = parseSum(parser);
  parser.expect('AND');
  return call(at, 'BETWEEN', left, min, parseSum(parser));
}

function parseBinary(parser: Parser, symbols: readonly string[], operand: () => SqlNode): SqlNode {
  let node = operand();
  while (symbols.includes(parser.peek().key)) {
    const { at, key } = parser.next();
    node = call(at, key, node, operand());
  }
  return node;
}

function parseSum(parser: Parser): SqlNode {
  return parseBinary(parser, ['+', '-'], () => parseBinary(parser, ['*', '/', '%', '||'], () => parseUnary(parser)));
}

function parseUnary(parser: Parser): SqlNode {
  const { at } = parser;
  const sign = parser.acceptAny('-', '+');
  if (sign === '-' && parser.peek().kind === 'number') return { kind: 'number', at, text: `-${parser.next().text}` };
  if (!sign) return parsePrimary(parser);
  const operand = parser.nested(() => parseUnary(parser));
  return sign === '-' ? call(at, 'NEGATE', operand) : operand;
}

function parsePrimary(parser: Parser): SqlNode {
  const { kind, text, key, at } = parser.peek();
  parser.refuse(['( SELECT', '( WITH', 'EXISTS ('], 'A subquery in an expression');
  parser.refuse(['ARRAY [', 'MAP [', 'ROW ('], `The type ${key}`);
  if (kind === 'number' || kind === 'string') return parser.next() && { kind, at, text };
  if (key === '(') return parser.inParentheses(() => parseExpression(parser));
  if (parser.acceptAny('TRUE', 'FALSE', 'NULL', 'UNKNOWN'))
    return { kind: 'constant', at, value: key === 'TRUE' ? true : key === 'FALSE' ? false : null };
  if (parser.accept('CASE')) return parser.nested(() => parseCase(parser, at));
  const second = parser.peek(1);
  if (key === 'INTERVAL' && (second.kind === 'string' || second.kind === 'number' || second.key === '-'))
    return parseInterval(parser);
  if ((key === 'TIMESTAMP' || key === 'DATE') && second.kind === 'string') {
    parser.next();
    const written = parser.string();
    const precision = Math.min(9, /\.(\d*)$/.exec(written.text)?.[1].length ?? 0);
    const type: SqlType = key === 'DATE' ? { kind: key } : { kind: key, precision };
    return { ...call(at, 'CAST', { kind: 'string', ...written, at }), type };
  }
  if (second.key === '(' && (parser.isAtName || key === 'LEFT' || key === 'RIGHT')) return parseCall(parser);
  if (parser.acceptAny('CURRENT_TIMESTAMP', 'LOCALTIMESTAMP', 'CURRENT_DATE')) return call(at, key);
  if (!parser.isAtName) throw parser.expected('a value or a name');
  const first = parser.name().text;
  return parser.accept('.')
    ? { kind: 'column', at, table: first, name: parser.name().text }
    : { kind: 'column', at, name: first };
}

/** The call's arguments are the operand if there is one, then each WHEN and its THEN, and last the ELSE. */
function parseCase(parser: Parser, at: number): SqlNode {
  const args = parser.isAt('WHEN') ? [] : [parseExpression(parser)];
  const name = args.length > 0 ? 'CASE OF' : 'CASE WHEN';
  do {
    parser.expect('WHEN');
    args.push(parseExpression(parser));
    parser.expect('THEN');
    args.push(parseExpression(parser));
  } while (parser.isAt('WHEN'));
  args.push(parser.accept('ELSE') ? parseExpression(parser) : { kind: 'constant', at, value: null });
  parser.expect('END');
  return { kind: 'call', at, name, args };
}

function parseUnit(parser: Parser): SqlNode & { text: string } {
  if (parser.peek().kind !== 'word') throw parser.expected('a unit such as SECOND');
  const { at, key } = parser.next();
  return { kind: 'string', at, text: key.replace(/S$/, '') };
}

function parseInterval(parser: Parser): SqlNode {
  const { at } = parser.next();
  const sign = parser.accept('-') ? -1 : 1;
  const { text } = parser.next();
  const { text: name } = parseUnit(parser);
  if (parser.isAt('(')) parser.tuple(() => parser.integer());
  parser.refuse(['TO'], 'An interval of several units');
  const size = UNIT_MILLIS.get(name) ?? UNIT_MONTHS.get(name);
  if (!size || !(name === 'SECOND' ? /^[+-]?\d{1,9}(\.\d+)?$/ : /^[+-]?\d{1,9}$/).test(text.trim()))
    throw new SqlError(
      at,
      "an interval is written as INTERVAL '5' SECOND, or with MINUTE, HOUR, DAY, WEEK, MONTH or YEAR.",
    );
  const amount = sign * Math.round(Number(text) * size);
  return { kind: 'interval', at, amount, unit: UNIT_MILLIS.has(name) ? 'millis' : 'months' };
}

function parseCall(parser: Parser): SqlNode {
  const { at, text } = parser.next();
  const node = parser.inParentheses(() => parseArguments(parser, at, text.toUpperCase()));
  parser.refuse(['FILTER (', 'IGNORE NULLS']);
  if (!parser.accept('OVER')) return node;
  return { ...node, over: parser.isAt('(') ? parseOver(parser) : parser.name() };
}

/** Some functions have keywords where others have commas. */
function parseArguments(parser: Parser, at: number, name: string): SqlCall {
  const value = (): SqlNode => parseExpression(parser);
  const after = (keys: string): SqlNode[] => (parser.accept(keys) ? [value()] : []);
  if (parser.isAt(')') || (name === 'COUNT' && parser.accept('*'))) return call(at, name);
  parser.refuse(['DISTINCT'], `${name}(DISTINCT …)`);
  if (name === 'EXTRACT') return call(at, name, parseUnit(parser), ...after('FROM'));
  if (name === 'TIMESTAMPADD' || name === 'TIMESTAMPDIFF')
    return call(at, name, parseUnit(parser), ...after(','), ...after(','));
  if (name === 'POSITION') return call(at, name, parseSum(parser), ...after('IN'));
  if (name === 'TRIM') {
    const side: SqlNode = { kind: 'string', at, text: parser.acceptAny('LEADING', 'TRAILING', 'BOTH') ?? 'BOTH' };
    return call(at, name, side, ...[...(parser.isAt('FROM') ? [] : [value()]), ...after('FROM')].reverse());
  }
  const args = parser.list(value);
  if (name === 'CAST' || name === 'TRY_CAST') {
    parser.expect('AS');
    return { kind: 'call', at, name, args, type: parseType(parser) };
  }
  if (name === 'SUBSTRING') args.push(...after('FROM'), ...after('FOR'));
  return parser.accept('TO') ? call(at, `${name} TO`, args[0], parseUnit(parser)) : { kind: 'call', at, name, args };
}

export function parseOver(parser: Parser): WindowSpec {
  const ordering = (): WindowSpec['order'][number] => {
    const by = parseExpression(parser);
    const descends = parser.acceptAny('ASC', 'DESC') === 'DESC';
    const nulls = parser.acceptAny('NULLS FIRST', 'NULLS LAST');
    return { by, descends, nullsFirst: nulls ? nulls === 'NULLS FIRST' : !descends };
  };
  const keys = (): SqlNode[] => {
    // Scripts often put several keys in parentheses, which makes no difference.
    const isList = parser.isAt('(') && parser.peek(2).key === ',';
    return isList ? parseTuple(parser) : [parseExpression(parser)];
  };
  return parser.inParentheses(() => {
    const partition = parser.accept('PARTITION BY') ? parser.list(keys).flat() : [];
    parser.expect('ORDER BY');
    const order = parser.list(ordering);
    parser.acceptAny(...['ROWS', 'RANGE'].map((frame) => `${frame} BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW`));
    parser.refuse(['ROWS', 'RANGE'], 'A frame of ROWS or RANGE');
    return { partition, order };
  });
}
