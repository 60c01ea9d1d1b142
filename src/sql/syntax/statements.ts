import { parseExpression, parseType } from './expressions.js';
import { Parser } from './parser.js';
import { parseNames, parseQuery, parseTableName, parseView } from './queries.js';
import { SqlError, unsupported } from './tokens.js';
import type { ColumnDefinition, Insert, Name, Option, Statement, TableDefinition } from './tree.js';

const UNSUPPORTED_STATEMENTS =
  'ADD ALTER ANALYZE BEGIN CALL DELETE DESC DESCRIBE EXECUTE EXPLAIN LOAD RESET SHOW TRUNCATE UPDATE USE'.split(' ');

export function parseScript(text: string): Statement[] {
  const parser = new Parser(text);
  const statements: Statement[] = [];
  while (parser.peek().kind !== 'end') {
    if (parser.accept(';')) continue;
    statements.push(parseStatement(parser));
    if (parser.peek().kind !== 'end') parser.expect(';');
  }
  return statements;
}

function parseStatement(parser: Parser): Statement {
  const { at } = parser;
  if (parser.acceptAny('EXECUTE STATEMENT SET BEGIN', 'BEGIN STATEMENT SET ;'))
    return { kind: 'statement set', at, inserts: parseInsertsToEnd(parser) };
  parser.refuse(UNSUPPORTED_STATEMENTS);
  if (parser.accept('SET'))
    return { kind: 'set', ...(parser.peek().kind === 'word' ? parseBareOption(parser) : parseOption(parser)) };
  if (parser.isAt('INSERT')) return parseInsert(parser);
  const verb = parser.acceptAny('CREATE', 'DROP');
  if (!verb) return { kind: 'query', query: parseQuery(parser) };
  parser.accept('TEMPORARY');
  const what = parser.acceptAny('TABLE', 'VIEW');
  if (!what) throw unsupported(at, `${verb} ${parser.peek().key}`);
  if (verb === 'DROP') return { kind: 'drop', ifExists: parser.accept('IF EXISTS'), name: parseTableName(parser) };
  const ifNotExists = parser.accept('IF NOT EXISTS');
  return what === 'VIEW'
    ? { kind: 'view', ifNotExists, ...parseView(parser) }
    : { kind: 'table', ifNotExists, ...parseTable(parser) };
}

function parseInsert(parser: Parser): Insert {
  parser.refuse(['INSERT OVERWRITE']);
  parser.expect('INSERT');
  parser.expect('INTO');
  const table = parseTableName(parser);
  parser.refuse(['PARTITION']);
  const hasColumns = parser.isAt('(') && !['SELECT', 'WITH', 'VALUES', '('].includes(parser.peek(1).key);
  return { kind: 'insert', table, columns: hasColumns ? parseNames(parser) : undefined, query: parseQuery(parser) };
}

function parseInsertsToEnd(parser: Parser): Insert[] {
  const inserts: Insert[] = [];
  do {
    if (inserts.length > 0 && !parser.isAt('INSERT')) throw parser.expected('INSERT or END');
    inserts.push(parseInsert(parser));
    parser.expect(';');
  } while (!parser.accept('END'));
  return inserts;
}

function parseOption(parser: Parser): Option {
  const key = parser.string("an option's name in single quotes");
  parser.expect('=');
  return { key, value: parser.string() };
}

/** The older form of SET, with no quotes. */
function parseBareOption(parser: Parser): Option {
  const upTo = (key: string): Name => {
    const { at } = parser;
    let text = '';
    while (parser.peek().kind !== 'end' && !parser.isAt(key) && !parser.isAt(';')) text += parser.next().text;
    return { text, at };
  };
  const key = upTo('=');
  parser.expect('=');
  return { key, value: upTo(';') };
}

function parseTable(parser: Parser): TableDefinition {
  const name = parseTableName(parser);
  const columns: ColumnDefinition[] = [];
  let watermark: TableDefinition['watermark'];
  let primaryKey: Name[] | undefined;
  const acceptPrimaryKey = (names: () => Name[]): boolean => {
    const { at } = parser;
    if (parser.accept('CONSTRAINT')) parser.name();
    if (!parser.accept('PRIMARY KEY')) return false;
    if (primaryKey) throw new SqlError(at, 'a table has one PRIMARY KEY.');
    primaryKey = names();
    parser.expect('NOT ENFORCED');
    return true;
  };
  const element = (): void => {
    const { at } = parser;
    if (parser.accept('WATERMARK FOR')) {
      if (watermark) throw new SqlError(at, 'a table has one WATERMARK.');
      const time = parser.name();
      parser.expect('AS');
      watermark = { column: time, node: parseExpression(parser) };
    } else if (!acceptPrimaryKey(() => parseNames(parser))) {
      const added = parseColumn(parser);
      columns.push(added);
      acceptPrimaryKey(() => [added.name]);
      if (parser.accept('COMMENT')) parser.string();
    }
  };
  parser.refuse(['AS', 'WITH', 'LIKE'], 'CREATE TABLE without a list of columns');
  parser.tuple(element);
  if (parser.accept('COMMENT')) parser.string();
  parser.refuse(['PARTITIONED BY']);
  if (parser.accept('DISTRIBUTED')) skipDistribution(parser);
  const options = parser.accept('WITH') ? parser.tuple(() => parseOption(parser)) : undefined;
  parser.refuse(['LIKE', 'AS'], `CREATE TABLE … ${parser.peek().key}`);
  return { name, columns, watermark, primaryKey, options };
}

/** DISTRIBUTED BY changes no result. */
function skipDistribution(parser: Parser): void {
  if (parser.acceptAny('BY HASH', 'BY RANGE', 'BY')) parseNames(parser);
  if (parser.accept('INTO')) parser.integer();
  parser.accept('BUCKETS');
}

function parseColumn(parser: Parser): ColumnDefinition {
  const name = parser.name("a column's name");
  if (parser.accept('AS')) return { kind: 'computed', name, node: parseExpression(parser) };
  const type = parseType(parser);
  const nullable = parser.acceptAny('NOT NULL', 'NULL') !== 'NOT NULL';
  parser.refuse(['ARRAY', 'MULTISET'], `The type ${parser.peek().key}`);
  if (!parser.accept('METADATA')) return { kind: 'physical', name, type, nullable };
  const key = parser.accept('FROM') ? parser.string() : name;
  return { kind: 'metadata', name, type, key, isVirtual: parser.accept('VIRTUAL') };
}
