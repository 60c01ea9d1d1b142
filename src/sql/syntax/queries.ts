import { parseExpression, parseOver } from './expressions.js';
import type { Parser } from './parser.js';
import { unsupported } from './tokens.js';
import type { Name, Query, Select, SelectItem, SqlNode, TableRef, View, WindowSpec } from './tree.js';

export function parseNames(parser: Parser): Name[] {
  return parser.inParentheses(() => parser.list(() => parser.name()));
}

/** There is one catalog and one database, so their names are passed over. */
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
  const query = parser.nested(() => queryBody(parser));
  parser.refuse(['UNION', 'INTERSECT', 'EXCEPT', 'ORDER BY', 'LIMIT', 'OFFSET', 'FETCH']);
  return query;
}

function queryBody(parser: Parser): Query {
  const { at } = parser;
  parser.refuse(['WITH RECURSIVE']);
  if (parser.isAt('(')) return parser.inParentheses(() => parseQuery(parser));
  if (parser.accept('WITH'))
    return { kind: 'with', at, views: parser.list(() => parseView(parser)), query: parseQuery(parser) };
  if (!parser.accept('VALUES')) return select(parser);
  const row = (): SqlNode[] =>
    parser.accept('ROW') || parser.isAt('(')
      ? parser.inParentheses(() => parser.list(() => parseExpression(parser)))
      : [parseExpression(parser)];
  return { kind: 'values', at, rows: parser.list(row) };
}

function select(parser: Parser): Select {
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
    items: parser.list(() => item(parser)),
    from: parser.accept('FROM') ? from(parser) : undefined,
    where: after('WHERE'),
    groupBy: parser.accept('GROUP BY') ? parser.list(() => grouping(parser)) : undefined,
    having: after('HAVING'),
    windows: new Map(parser.accept('WINDOW') ? parser.list(namedWindow) : []),
    qualify: after('QUALIFY'),
  };
}

function grouping(parser: Parser): SqlNode {
  parser.refuse(['GROUPING SETS', 'ROLLUP', 'CUBE']);
  return parseExpression(parser);
}

function alias(parser: Parser): string | undefined {
  return parser.accept('AS') || parser.isAtName ? parser.name().text : undefined;
}

function item(parser: Parser): SelectItem {
  const { at } = parser;
  const table = parser.peek(1).key === '.' && parser.peek(2).key === '*' ? parser.name().text : undefined;
  if (parser.accept(table === undefined ? '*' : '. *')) return { at, star: true, table };
  return { at, node: parseExpression(parser), alias: alias(parser) };
}

function from(parser: Parser): Select['from'] {
  const parsed = {
    source: source(parser),
    alias: alias(parser),
    columns: parser.isAt('(') ? parseNames(parser) : undefined,
  };
  parser.refuse([',', 'JOIN', 'INNER', 'LEFT', 'RIGHT', 'FULL', 'CROSS', 'NATURAL', 'FOR SYSTEM_TIME'], 'A JOIN');
  parser.refuse(['MATCH_RECOGNIZE']);
  return parsed;
}

function source(parser: Parser): TableRef {
  parser.refuse(['LATERAL', 'UNNEST']);
  if (parser.isAt('(')) return { kind: 'query', query: parser.inParentheses(() => parseQuery(parser)) };
  if (parser.accept('TABLE')) return parser.inParentheses(() => windows(parser));
  return parser.peek(1).key === '(' ? windows(parser) : { kind: 'table', name: parseTableName(parser) };
}

function windows(parser: Parser): TableRef {
  const { key, at } = parser.next();
  if (!['TUMBLE', 'HOP', 'SESSION'].includes(key)) throw unsupported(at, `The table function ${key}`);
  const named = (): string | undefined =>
    parser.peek(1).key === '=>' ? [parser.next(), parser.next()][0].key : undefined;
  return parser.inParentheses(() => {
    named();
    if (parser.isAt('TABLE') && parser.peek(1).key === '(')
      throw unsupported(parser.peek(1).at, 'A subquery after TABLE', 'Name it in a WITH, or make it a view.');
    const table: TableRef = parser.accept('TABLE') ? { kind: 'table', name: parseTableName(parser) } : source(parser);
    const partition = !parser.accept('PARTITION BY') ? [] : parser.isAt('(') ? parseNames(parser) : [parser.name()];
    parser.expect(',');
    named();
    parser.expect('DESCRIPTOR');
    const time = parser.inParentheses(() => parser.name());
    parser.expect(',');
    const given = parser.list(() => ({ name: named(), node: parseExpression(parser) }));
    const sizes = given
      .toSorted((a, b) => Number(b.name === 'SLIDE') - Number(a.name === 'SLIDE'))
      .map(({ node }) => node);
    return { kind: 'windows', name: { text: key, at }, input: table, partition, time, sizes };
  });
}
