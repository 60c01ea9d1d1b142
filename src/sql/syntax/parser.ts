import { MAX_NESTING } from '../../base/limits.js';
import { quote } from '../../base/text.js';
import { SqlError, type Token, tokenize, unsupported } from './tokens.js';
import type { Name } from './tree.js';

// Only the words that would otherwise be taken for a name. Flink reserves many more.
const RESERVED = new Set(
  `ALL AND AS BETWEEN BY CASE CROSS DISTINCT ELSE END EXCEPT FETCH FOR FROM FULL GROUP HAVING IN INNER INTERSECT IS JOIN LEFT
   LIKE LIMIT MATCH_RECOGNIZE NATURAL NOT NULL OFFSET ON OR ORDER OVER QUALIFY RIGHT SELECT THEN UNION VALUES WHEN WHERE WINDOW WITH`.split(
    /\s+/,
  ),
);

/** The token stream of a recursive-descent parser. `keys` are keywords or symbols with spaces between them. */
export class Parser {
  private readonly tokens: readonly Token[];
  private index = 0;
  private depth = 0;

  constructor(text: string) {
    this.tokens = tokenize(text);
  }

  get at(): number {
    return this.peek().at;
  }

  get isAtName(): boolean {
    const { kind, key } = this.peek();
    return kind === 'name' || (kind === 'word' && !RESERVED.has(key));
  }

  peek(ahead = 0): Token {
    return this.tokens[Math.min(this.index + ahead, this.tokens.length - 1)];
  }

  next(): Token {
    this.index++;
    return this.peek(-1);
  }

  isAt(keys: string): boolean {
    return keys.split(' ').every((key, i) => this.peek(i).key === key);
  }

  accept(keys: string): boolean {
    const isThere = this.isAt(keys);
    if (isThere) this.index += keys.split(' ').length;
    return isThere;
  }

  acceptAny<Keys extends string>(...choices: readonly Keys[]): Keys | undefined {
    return choices.find((keys) => this.accept(keys));
  }

  expect(keys: string): void {
    if (!this.accept(keys)) throw this.expected(keys);
  }

  /** Throws "not supported" if one of these comes next. The message names it, or says `what`. */
  refuse(choices: readonly string[], what?: string): void {
    const seen = choices.find((keys) => this.isAt(keys));
    if (seen) throw unsupported(this.at, what ?? seen);
  }

  name(what = 'a name'): Name {
    if (!this.isAtName) throw this.expected(what);
    const { text, at } = this.next();
    if (text === '') throw new SqlError(at, 'a name cannot be empty.');
    return { text, at };
  }

  string(what = 'text in single quotes'): Name {
    const { kind, at } = this.peek();
    if (kind === 'string') return this.next();
    // The token is not shown, since it may be a password that lacks its quotes.
    throw kind === 'end' ? this.expected(what) : new SqlError(at, `expected ${what}.`);
  }

  integer(): number {
    if (this.peek().kind !== 'number' || !/^\d+$/.test(this.peek().text)) throw this.expected('a whole number');
    return Number(this.next().text);
  }

  list<T>(item: () => T): T[] {
    const items = [item()];
    while (this.accept(',')) items.push(item());
    return items;
  }

  /** A list in parentheses. */
  tuple<T>(item: () => T): T[] {
    return this.inParentheses(() => this.list(item));
  }

  inParentheses<T>(inside: () => T): T {
    this.expect('(');
    const result = this.nested(inside);
    this.expect(')');
    return result;
  }

  nested<T>(inside: () => T): T {
    if (++this.depth > MAX_NESTING)
      throw new SqlError(this.at, `this is nested more than ${MAX_NESTING} deep, which is the limit.`);
    const result = inside();
    this.depth--;
    return result;
  }

  expected(what: string): SqlError {
    const { kind, text, key, at } = this.peek();
    // A string may be a password, and so may the token after a misplaced quote.
    const isText = kind === 'string' || (this.index > 0 && this.peek(-1).kind === 'string');
    const found = kind === 'end' ? 'the end of the script' : isText ? 'more text' : quote(text);
    const advice = what.endsWith('name') && RESERVED.has(key) ? ' A keyword can be a name if it is in backticks.' : '';
    return new SqlError(at, `expected ${what}, but found ${found}.${advice}`);
  }
}
