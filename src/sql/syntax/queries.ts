import { parseExpression, parseOver, parseTuple } from './expressions.js';
import type { Parser } from './parser.js';
import { unsupported } from './tokens.js';
import type { Name, Query, Select, SelectItem, SqlNode, TableRef, View, WindowSpec } from './tree.js';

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
  const query = parser.nested(() => parseQueryBody(parser));
  parser.refuse(['UNION', 'INTERSECT', 'EXCEPT', 'ORDER BY', 'LIMIT', 'OFFSET', 'FETCH']);
  return query;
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

function parseFrom(parser: Parser): Select['from'] {
  const parsed = {
    source: parseTableRef(parser),
    alias: parseAlias(parser),
    columns: parser.isAt('(') ? parseNames(parser) : undefined,
  };
  parser.refuse([',', 'JOIN', 'INNER', 'LEFT', 'RIGHT', 'FULL', 'CROSS', 'NATURAL', 'FOR SYSTEM_TIME'], 'A JOIN');
  parser.refuse(['MATCH_RECOGNIZE']);
  return parsed;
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
