import { parseExpression, parseOver, parseTuple } from './expressions.js';
import type { Parser } from './parser.js';
import { SqlError, unsupported } from './tokens.js';
import type { From, Join, Name, Query, Select, SelectItem, SqlNode, TableRef, View, WindowSpec } from './tree.js';

const JOIN_TYPES = { INNER: 'inner', LEFT: 'left', RIGHT: 'right', FULL: 'full' } as const;
const JOIN_STARTS = ['JOIN', 'NATURAL', 'CROSS', ...Object.keys(JOIN_TYPES)];
const UNSUPPORTED_ENDINGS = ['INTERSECT', 'EXCEPT', 'LIMIT', 'OFFSET', 'FETCH'];

export function parseNames(parser: Parser): Name[] {
  return parser.tuple(() => parser.name());
}

/** There is one catalog and one database, so their names are skipped. */
export function parseTableName(parser: Parser): Name {
  let name = parser.name("a table's name");
  while (parser.accept('.')) name = parser.name("a table's name");
  return name;
}

export function parseView(parser: Parser): View {
  const name = parseTableName(parser);
  const columns = parser.isAt('(') ? parseNames(parser) : undefined;
  if (parser.accept('COMMENT')) parser.string();
  parser.expect('AS');
  return { name, columns, query: parseQuery(parser) };
}

export function parseQuery(parser: Parser): Query {
  const query = parser.nested(() => parseUnion(parser));
  parser.refuse(['ORDER BY', ...UNSUPPORTED_ENDINGS]);
  return query;
}

/** A UNION without ALL removes the repeats among all that comes before it, so any series is two levels deep at most. */
function parseUnion(parser: Parser): Query {
  const inputs = [parseQueryBody(parser)];
  const { at } = parser;
  let distinctCount = 0;
  while (parser.accept('UNION')) {
    if (parser.acceptAny('ALL', 'DISTINCT') !== 'ALL') distinctCount = inputs.length + 1;
    inputs.push(parseQueryBody(parser));
  }
  if (distinctCount > 0)
    inputs.unshift({ kind: 'union', at, isDistinct: true, inputs: inputs.splice(0, distinctCount) });
  return inputs.length === 1 ? inputs[0] : { kind: 'union', at, isDistinct: false, inputs };
}

function parseQueryBody(parser: Parser): Query {
  const { at } = parser;
  parser.refuse(['WITH RECURSIVE']);
  if (parser.isAt('(')) return parser.inParentheses(() => parseQuery(parser));
  if (parser.accept('WITH'))
    return { kind: 'with', at, views: parser.list(() => parseView(parser)), query: parseQuery(parser) };
  if (!parser.accept('VALUES')) return parseSelect(parser);
  const row = (): SqlNode[] =>
    parser.accept('ROW') || parser.isAt('(') ? parseTuple(parser) : [parseExpression(parser)];
  return { kind: 'values', at, rows: parser.list(row) };
}

function parseSelect(parser: Parser): Select {
  const { at } = parser;
  const after = (keys: string): SqlNode | undefined => (parser.accept(keys) ? parseExpression(parser) : undefined);
  const namedWindow = (): [string, WindowSpec] => {
    const { text } = parser.name();
    parser.expect('AS');
    return [text, parseOver(parser)];
  };
  parser.expect('SELECT');
  return {
    kind: 'select',
    at,
    isDistinct: parser.acceptAny('DISTINCT', 'ALL') === 'DISTINCT',
    items: parser.list(() => parseSelectItem(parser)),
    from: parser.accept('FROM') ? parseFrom(parser) : undefined,
    where: after('WHERE'),
    groupBy: parser.accept('GROUP BY') ? parser.list(() => parseGroupItem(parser)) : undefined,
    having: after('HAVING'),
    windows: new Map(parser.accept('WINDOW') ? parser.list(namedWindow) : []),
    qualify: after('QUALIFY'),
  };
}

function parseGroupItem(parser: Parser): SqlNode {
  parser.refuse(['GROUPING SETS', 'ROLLUP', 'CUBE']);
  return parseExpression(parser);
}

function parseAlias(parser: Parser): string | undefined {
  return parser.accept('AS') || parser.isAtName ? parser.name().text : undefined;
}

function parseSelectItem(parser: Parser): SelectItem {
  const { at } = parser;
  const table = parser.peek(1).key === '.' && parser.peek(2).key === '*' ? parser.name().text : undefined;
  if (parser.accept(table === undefined ? '*' : '. *')) return { at, star: true, table };
  return { at, node: parseExpression(parser), alias: parseAlias(parser) };
}

/** A comma binds less tightly than JOIN, so an ON cannot name a table from before a comma. */
function parseFrom(parser: Parser): From {
  let from = parseJoins(parser);
  for (let { at } = parser; parser.accept(','); { at } = parser)
    from = { kind: 'join', at, type: 'inner', left: from, right: parseJoins(parser) };
  return from;
}

function parseJoins(parser: Parser): From {
  let from = parseFromItem(parser);
  while (JOIN_STARTS.includes(parser.peek().key)) from = parseJoin(parser, from);
  return from;
}

function parseJoin(parser: Parser, left: From): Join {
  const { at } = parser;
  const form = parser.acceptAny('NATURAL', 'CROSS');
  const word = form === 'CROSS' ? undefined : parser.acceptAny('INNER', 'LEFT', 'RIGHT', 'FULL');
  const type = JOIN_TYPES[word ?? 'INNER'];
  if (type !== 'inner') parser.accept('OUTER');
  parser.expect('JOIN');
  const join: Join = { kind: 'join', at, type, left, right: parseFromItem(parser) };
  if (form) return form === 'NATURAL' ? { ...join, using: 'natural' } : join;
  if (parser.accept('USING')) return { ...join, using: parseNames(parser) };
  if (!parser.accept('ON')) throw parser.expected('ON or USING');
  return { ...join, on: parseExpression(parser) };
}

function parseFromItem(parser: Parser): From {
  const { at } = parser;
  if (parser.isAt('(') && !isAtSubquery(parser)) return parser.inParentheses(() => parseJoins(parser));
  const item: From = {
    kind: 'item',
    at,
    source: parseTableRef(parser),
    asOf: parser.accept('FOR SYSTEM_TIME AS OF') ? parseExpression(parser) : undefined,
    alias: parser.isAt('USING (') ? undefined : parseAlias(parser),
    columns: parser.isAt('(') ? parseNames(parser) : undefined,
  };
  if (parser.isAt('FOR SYSTEM_TIME'))
    throw new SqlError(parser.at, 'write this as: table FOR SYSTEM_TIME AS OF time AS alias.');
  parser.refuse(['MATCH_RECOGNIZE']);
  return item;
}

/** Whether the parenthesis that comes next holds a query. If not, it holds joins, which may start with a subquery. */
function isAtSubquery(parser: Parser): boolean {
  let ahead = 1;
  while (parser.peek(ahead).key === '(') ahead++;
  if (!['SELECT', 'WITH', 'VALUES'].includes(parser.peek(ahead).key)) return false;
  if (ahead === 1) return true;
  for (let depth = ahead - 1; depth > 0 && parser.peek(ahead).kind !== 'end'; ahead++)
    depth += Number(parser.peek(ahead).key === '(') - Number(parser.peek(ahead).key === ')');
  return [')', 'UNION', ...UNSUPPORTED_ENDINGS].includes(parser.peek(ahead).key);
}

function parseTableRef(parser: Parser): TableRef {
  parser.refuse(['LATERAL', 'UNNEST']);
  if (parser.isAt('(')) return { kind: 'query', query: parser.inParentheses(() => parseQuery(parser)) };
  if (parser.accept('TABLE')) return parser.inParentheses(() => parseWindowTable(parser));
  return parser.peek(1).key === '(' ? parseWindowTable(parser) : { kind: 'table', name: parseTableName(parser) };
}

function parseWindowTable(parser: Parser): TableRef {
  const { key, at } = parser.next();
  if (!['TUMBLE', 'HOP', 'SESSION'].includes(key)) throw unsupported(at, `The table function ${key}`);
  const acceptArgumentName = (): string | undefined =>
    parser.peek(1).key === '=>' ? [parser.next(), parser.next()][0].key : undefined;
  return parser.inParentheses(() => {
    acceptArgumentName();
    if (parser.isAt('TABLE') && parser.peek(1).key === '(')
      throw unsupported(parser.peek(1).at, 'A subquery after TABLE', 'Name it in a WITH, or make it a view.');
    const table: TableRef = parser.accept('TABLE')
      ? { kind: 'table', name: parseTableName(parser) }
      : parseTableRef(parser);
    const partition = !parser.accept('PARTITION BY') ? [] : parser.isAt('(') ? parseNames(parser) : [parser.name()];
    parser.expect(',');
    acceptArgumentName();
    parser.expect('DESCRIPTOR');
    const time = parser.inParentheses(() => parser.name());
    parser.expect(',');
    const given = parser.list(() => ({ name: acceptArgumentName(), node: parseExpression(parser) }));
    const sizes = given
      .toSorted((a, b) => Number(b.name === 'SLIDE') - Number(a.name === 'SLIDE'))
      .map(({ node }) => node);
    return { kind: 'windows', name: { text: key, at }, input: table, partition, time, sizes };
  });
}
