import { Cursor } from './cursor.js';
import { parseExpression, parseType } from './expressions.js';
import { parseNames, parseQuery, parseTableName, parseView } from './queries.js';
import { SqlFault, unsupported } from './tokens.js';
import type { ColumnDefinition, Name, Option, Statement, TableDefinition } from './tree.js';

const OTHER_STATEMENTS =
  'ADD ALTER ANALYZE BEGIN CALL DELETE DESC DESCRIBE EXECUTE EXPLAIN LOAD RESET SHOW TRUNCATE UPDATE USE'.split(' ');

export function parseScript(text: string): Statement[] {
  const input = new Cursor(text);
  const statements: Statement[] = [];
  while (input.peek().kind !== 'end') {
    if (input.takes(';')) continue;
    statements.push(statement(input));
    if (input.peek().kind !== 'end') input.expect(';');
  }
  return statements;
}

function statement(input: Cursor): Statement {
  input.refuse(['EXECUTE STATEMENT SET', 'BEGIN STATEMENT SET', 'INSERT OVERWRITE', ...OTHER_STATEMENTS]);
  if (input.takes('SET')) return { kind: 'set', ...(input.peek().kind === 'word' ? bareOption(input) : option(input)) };
  if (input.takes('INSERT')) {
    input.expect('INTO');
    const table = parseTableName(input);
    input.refuse(['PARTITION']);
    const hasColumns = input.sees('(') && !['SELECT', 'WITH', 'VALUES', '('].includes(input.peek(1).key);
    return { kind: 'insert', table, columns: hasColumns ? parseNames(input) : undefined, query: parseQuery(input) };
  }
  const { at } = input;
  const verb = input.takesOne('CREATE', 'DROP');
  if (!verb) return { kind: 'query', query: parseQuery(input) };
  input.takes('TEMPORARY');
  const what = input.takesOne('TABLE', 'VIEW');
  if (!what) throw unsupported(at, `${verb} ${input.peek().key}`);
  if (verb === 'DROP') return { kind: 'drop', ifPresent: input.takes('IF EXISTS'), name: parseTableName(input) };
  const ifAbsent = input.takes('IF NOT EXISTS');
  return what === 'VIEW'
    ? { kind: 'view', ifAbsent, ...parseView(input) }
    : { kind: 'table', ifAbsent, ...table(input) };
}

function option(input: Cursor): Option {
  const key = input.string("an option's name in single quotes");
  input.expect('=');
  return { key, value: input.string() };
}

/** The older form of SET, with no quotes. */
function bareOption(input: Cursor): Option {
  const upTo = (key: string): Name => {
    const { at } = input;
    let text = '';
    while (input.peek().kind !== 'end' && !input.sees(key) && !input.sees(';')) text += input.next().text;
    return { text, at };
  };
  const key = upTo('=');
  input.expect('=');
  return { key, value: upTo(';') };
}

function table(input: Cursor): TableDefinition {
  const name = parseTableName(input);
  const columns: ColumnDefinition[] = [];
  let watermark: TableDefinition['watermark'];
  let primaryKey: Name[] | undefined;
  const key = (names: () => Name[]): boolean => {
    const { at } = input;
    if (input.takes('CONSTRAINT')) input.name();
    if (!input.takes('PRIMARY KEY')) return false;
    if (primaryKey) throw new SqlFault(at, 'a table has one PRIMARY KEY.');
    primaryKey = names();
    input.expect('NOT ENFORCED');
    return true;
  };
  const element = (): void => {
    const { at } = input;
    if (input.takes('WATERMARK FOR')) {
      if (watermark) throw new SqlFault(at, 'a table has one WATERMARK.');
      const time = input.name();
      input.expect('AS');
      watermark = { column: time, node: parseExpression(input) };
    } else if (!key(() => parseNames(input))) {
      const added = column(input);
      columns.push(added);
      key(() => [added.name]);
      if (input.takes('COMMENT')) input.string();
    }
  };
  input.refuse(['AS', 'WITH', 'LIKE'], 'CREATE TABLE without a list of columns');
  input.inParentheses(() => input.list(element));
  if (input.takes('COMMENT')) input.string();
  input.refuse(['PARTITIONED BY']);
  if (input.takes('DISTRIBUTED')) skipDistribution(input);
  const options = input.takes('WITH') ? input.inParentheses(() => input.list(() => option(input))) : undefined;
  input.refuse(['LIKE', 'AS'], `CREATE TABLE … ${input.peek().key}`);
  return { name, columns, watermark, primaryKey, options };
}

/** It changes no result. */
function skipDistribution(input: Cursor): void {
  if (input.takesOne('BY HASH', 'BY RANGE', 'BY')) parseNames(input);
  if (input.takes('INTO')) input.whole();
  input.takes('BUCKETS');
}

function column(input: Cursor): ColumnDefinition {
  const name = input.name("a column's name");
  if (input.takes('AS')) return { kind: 'computed', name, node: parseExpression(input) };
  const type = parseType(input);
  const nullable = input.takesOne('NOT NULL', 'NULL') !== 'NOT NULL';
  input.refuse(['ARRAY', 'MULTISET'], `The type ${input.peek().key}`);
  if (!input.takes('METADATA')) return { kind: 'physical', name, type, nullable };
  return {
    kind: 'metadata',
    name,
    type,
    key: input.takes('FROM') ? input.string() : name,
    isVirtual: input.takes('VIRTUAL'),
  };
}
