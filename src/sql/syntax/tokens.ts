/** An error at an offset in the script. `compileScript` and `evaluate` turn the offset into a line and a column. */
export class SqlError extends Error {
  constructor(
    readonly at: number,
    message: string,
  ) {
    super(message);
  }
}

export function unsupported(at: number, what: string, remedy = ''): SqlError {
  return new SqlError(at, `${what} is not supported.${remedy && ` ${remedy}`}`);
}

export interface Token {
  /** A `name` was written in backticks, and so is never a keyword. */
  readonly kind: 'word' | 'name' | 'string' | 'number' | 'symbol' | 'end';
  readonly text: string;
  /** A word in upper case, or a symbol, for matching. Empty for other kinds. */
  readonly key: string;
  readonly at: number;
}

const UNQUOTED_TOKEN =
  /(\s+|--[^\r\n]*|\/\/[^\r\n]*)|([\p{L}_$][\p{L}\p{N}\p{M}_$]*)|((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)|(<>|!=|<=|>=|=>|\|\||[-+*/%=<>(),;.[\]])/iuy;

export function tokenize(text: string): Token[] {
  const tokens: Token[] = [];
  for (let at = 0; at < text.length; ) {
    const first = text[at];
    if (first === "'" || first === '`') {
      const end = closingQuote(text, at);
      const unquoted = text.slice(at + 1, end).replaceAll(first + first, first);
      tokens.push({ kind: first === '`' ? 'name' : 'string', text: unquoted, key: '', at });
      at = end + 1;
    } else if (text.startsWith('/*', at)) at = commentEnd(text, at);
    else {
      UNQUOTED_TOKEN.lastIndex = at;
      const [match, space, word, number] = UNQUOTED_TOKEN.exec(text) ?? [];
      if (match === undefined) throw strayCharacter(text, at);
      const kind = word ? 'word' : number ? 'number' : 'symbol';
      if (!space) tokens.push({ kind, text: match, key: number ? '' : match.toUpperCase(), at });
      at += match.length;
    }
  }
  return [...tokens, { kind: 'end', text: '', key: '', at: text.trimEnd().length }];
}

function closingQuote(text: string, start: number): number {
  const quote = text[start];
  let end = text.indexOf(quote, start + 1);
  while (end >= 0 && text[end + 1] === quote) end = text.indexOf(quote, end + 2);
  if (end < 0) throw new SqlError(start, `this ${quote} is never closed.`);
  return end;
}

function commentEnd(text: string, start: number): number {
  const end = text.indexOf('*/', start + 2);
  if (end < 0) throw new SqlError(start, 'this comment is never closed.');
  // Other hints only tune Flink, but ignoring this one would change what is read.
  if (/^\/\*\+\s*OPTIONS/i.test(text.slice(start, end)))
    throw unsupported(start, 'The hint OPTIONS', "Put them in the table's WITH.");
  return end + 2;
}

function strayCharacter(text: string, at: number): SqlError {
  const character = String.fromCodePoint(text.codePointAt(at) as number);
  const advice = /["‘’“”]/.test(character) ? ' Text goes in plain single quotes, and names in backticks.' : '';
  return new SqlError(at, `${character} has no meaning here.${advice}`);
}
