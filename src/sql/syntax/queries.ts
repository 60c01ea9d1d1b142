import type { Cursor } from './cursor.js';
import { parseExpression, parseOver } from './expressions.js';
import { unsupported } from './tokens.js';
import type { From, Item, Name, Node, Over, Query, Select, View } from './tree.js';

export function parseNames(input: Cursor): Name[] {
  return input.inParentheses(() => input.list(() => input.name()));
}

/** There is one catalog and one database, so their names are passed over. */
export function parseTableName(input: Cursor): Name {
  let name = input.name("a table's name");
  while (input.takes('.')) name = input.name("a table's name");
  return name;
}

export function parseView(input: Cursor): View {
  const name = parseTableName(input);
  const columns = input.sees('(') ? parseNames(input) : undefined;
  if (input.takes('COMMENT')) input.string();
  input.expect('AS');
  return { name, columns, query: parseQuery(input) };
}

export function parseQuery(input: Cursor): Query {
  const query = input.nested(() => queryBody(input));
  input.refuse(['UNION', 'INTERSECT', 'EXCEPT', 'ORDER BY', 'LIMIT', 'OFFSET', 'FETCH']);
  return query;
}

function queryBody(input: Cursor): Query {
  const { at } = input;
  input.refuse(['WITH RECURSIVE']);
  if (input.sees('(')) return input.inParentheses(() => parseQuery(input));
  if (input.takes('WITH'))
    return { kind: 'with', at, views: input.list(() => parseView(input)), query: parseQuery(input) };
  if (!input.takes('VALUES')) return select(input);
  const row = (): Node[] =>
    input.takes('ROW') || input.sees('(')
      ? input.inParentheses(() => input.list(() => parseExpression(input)))
      : [parseExpression(input)];
  return { kind: 'values', at, rows: input.list(row) };
}

function select(input: Cursor): Select {
  const { at } = input;
  const after = (keys: string): Node | undefined => (input.takes(keys) ? parseExpression(input) : undefined);
  const namedWindow = (): [string, Over] => {
    const { text } = input.name();
    input.expect('AS');
    return [text, parseOver(input)];
  };
  input.expect('SELECT');
  return {
    kind: 'select',
    at,
    isDistinct: input.takesOne('DISTINCT', 'ALL') === 'DISTINCT',
    items: input.list(() => item(input)),
    from: input.takes('FROM') ? from(input) : undefined,
    where: after('WHERE'),
    groupBy: input.takes('GROUP BY') ? input.list(() => grouping(input)) : undefined,
    having: after('HAVING'),
    windows: new Map(input.takes('WINDOW') ? input.list(namedWindow) : []),
    qualify: after('QUALIFY'),
  };
}

function grouping(input: Cursor): Node {
  input.refuse(['GROUPING SETS', 'ROLLUP', 'CUBE']);
  return parseExpression(input);
}

function alias(input: Cursor): string | undefined {
  return input.takes('AS') || input.isAtName ? input.name().text : undefined;
}

function item(input: Cursor): Item {
  const { at } = input;
  const table = input.peek(1).key === '.' && input.peek(2).key === '*' ? input.name().text : undefined;
  if (input.takes(table === undefined ? '*' : '. *')) return { at, star: true, table };
  return { at, node: parseExpression(input), alias: alias(input) };
}

function from(input: Cursor): Select['from'] {
  const parsed = {
    source: source(input),
    alias: alias(input),
    columns: input.sees('(') ? parseNames(input) : undefined,
  };
  input.refuse([',', 'JOIN', 'INNER', 'LEFT', 'RIGHT', 'FULL', 'CROSS', 'NATURAL', 'FOR SYSTEM_TIME'], 'A JOIN');
  input.refuse(['MATCH_RECOGNIZE']);
  return parsed;
}

function source(input: Cursor): From {
  input.refuse(['LATERAL', 'UNNEST']);
  if (input.sees('(')) return { kind: 'query', query: input.inParentheses(() => parseQuery(input)) };
  if (input.takes('TABLE')) return input.inParentheses(() => windows(input));
  return input.peek(1).key === '(' ? windows(input) : { kind: 'table', name: parseTableName(input) };
}

function windows(input: Cursor): From {
  const { key, at } = input.next();
  if (!['TUMBLE', 'HOP', 'SESSION'].includes(key)) throw unsupported(at, `The table function ${key}`);
  const named = (): string | undefined =>
    input.peek(1).key === '=>' ? [input.next(), input.next()][0].key : undefined;
  return input.inParentheses(() => {
    named();
    if (input.sees('TABLE') && input.peek(1).key === '(')
      throw unsupported(input.peek(1).at, 'A subquery after TABLE', 'Name it in a WITH, or make it a view.');
    const table: From = input.takes('TABLE') ? { kind: 'table', name: parseTableName(input) } : source(input);
    const partition = !input.takes('PARTITION BY') ? [] : input.sees('(') ? parseNames(input) : [input.name()];
    input.expect(',');
    named();
    input.expect('DESCRIPTOR');
    const time = input.inParentheses(() => input.name());
    input.expect(',');
    const given = input.list(() => ({ name: named(), node: parseExpression(input) }));
    const sizes = given
      .toSorted((a, b) => Number(b.name === 'SLIDE') - Number(a.name === 'SLIDE'))
      .map(({ node }) => node);
    return { kind: 'windows', name: { text: key, at }, input: table, partition, time, sizes };
  });
}
