import { hideSecrets } from '../../base/addresses.js';
import { MillraceError } from '../../base/errors.js';
import { RetryableError } from '../../base/retry.js';
import { quote } from '../../base/text.js';
import type { Login } from './options.js';

/** The server, or a proxy before it, understood and said no. Its message has no secret in it. */
export class RefusedQueryError extends Error {
  /** `words` are the server's in full, and not to be shown. A proxy's `code` is its HTTP status, negated. */
  constructor(
    message: string,
    private readonly code: number,
    private readonly words: string,
  ) {
    super(message);
  }

  /** Whether a view has failed, which the server finds only after it has given the rows to the table. */
  get isInView(): boolean {
    return this.words.includes('while pushing to view');
  }

  get isTooLarge(): boolean {
    return this.code === -413;
  }

  /** The most partitions that an insert may write, if this one had more. */
  get partitionLimit(): number | undefined {
    return this.code === TOO_MANY_PARTS ? Number(/more than (\d+)/.exec(this.words)?.[1] ?? 1) : undefined;
  }

  /** Whether the cause is a value, and so the table may take the other rows. */
  get isCausedByValue(): boolean {
    return OF_A_VALUE.has(this.code);
  }

  /** Whether the server was still parsing the rows, or checking their constraints or the sizes of their nested arrays. */
  get isInInputCheck(): boolean {
    return this.code === VIOLATED_CONSTRAINT || this.code === UNEVEN_ARRAYS || /\(at row \d+\)/.test(this.words);
  }

  /** The function of the table's definition that has failed on a value. */
  get failedFunction(): string | undefined {
    return /while executing 'FUNCTION (\w+)/.exec(this.words)?.[1];
  }
}

/** A failure after which the server may have done what was asked. */
export class InDoubtError extends RetryableError {}

const MAX_WORDS = 1000;
const UNEVEN_ARRAYS = 190;
const MEMORY_LIMIT_EXCEEDED = 241;
const TOO_MANY_PARTS = 252;
const VIOLATED_CONSTRAINT = 469;

/** An unknown user, a wrong or missing password, a host that is not let in, a read-only user, a missing grant. */
const DENIED = new Set([164, 192, 193, 194, 195, 497, 516]);
/** Timeouts, overload, a full disk, a shutdown, and replicas or a Keeper that are away. Rows may be written before these. */
const PASSING = new Set([159, 203, 209, 210, 225, 236, 242, 243, 279, 286, 319, 394, 439, 473, 999]);
/** Quotas, too many queries or parts, too few replicas and a server that is not ready, which come before any row is written. */
const BUSY = new Set([201, 202, TOO_MANY_PARTS, 285, 667, 745]);
/** Text that cannot be parsed, a value out of range, a division by zero, uneven nested arrays, throwIf and constraints. */
const OF_A_VALUE = new Set([
  6, 25, 26, 27, 38, 41, 69, 70, 72, 117, 130, 131, 153, 190, 321, 349, 376, 395, 407, 467, 469, 675, 676, 691,
]);
/** A proxy's. It says 404 too while it knows of no server behind it. */
const PASSING_STATUSES = new Set([404, 408, 425, 429]);

function mayPass(code: number, words: string): boolean {
  // Each of these two codes also has a cause that lies in the insert itself, and so would come again.
  if (code === TOO_MANY_PARTS) return !/too many partitions/i.test(words);
  if (code === MEMORY_LIMIT_EXCEEDED) return /\btotal\b|for user/i.test(words);
  return PASSING.has(code) || BUSY.has(code);
}

/** A server's or the client's words, made fit for a message. */
export function withoutSecrets(message: string, login: Login): string {
  return hideSecrets(message, login)
    .replace(/\s+/g, ' ')
    .slice(0, MAX_WORDS)
    .replace(/[. ]+$/, '')
    .trim();
}

/** For an answer other than the one that was hoped for. */
export function explainAnswer(status: number, answer: string, server: string, login: Login): Error {
  const denial = (words: string): MillraceError =>
    new MillraceError(
      'ACCESS_DENIED',
      `${server} refuses the user ${quote(login.username)}: ${words}.\n` +
        'Check the username and the password, and that the user may insert into the table. Nothing committed is lost.',
    );
  // The start is `Code: 60. DB::Exception: `, or on older servers `Code: 60, e.displayText() = DB::Exception: `.
  const [, number, text] = /(?:Code: (\d+)[.,] [^\n]{0,40}?Exception: )+(.*)/s.exec(answer) ?? [];
  if (number !== undefined) {
    const code = Number(number);
    const words = withoutSecrets(text.replace(/(\([A-Z_\d]+\) )?\(version \d.*/s, ''), login);
    if (mayPass(code, text)) return BUSY.has(code) ? new RetryableError(words) : new InDoubtError(words);
    return DENIED.has(code) ? denial(words) : new RefusedQueryError(`${words} (code ${code})`, code, text);
  }
  if (status < 300) return new InDoubtError("what answers there is not ClickHouse's HTTP interface");
  const words = withoutSecrets(`HTTP status ${status} ${answer.replace(/<[^<>]*>/g, ' ')}`, login);
  if (status >= 500) return new InDoubtError(words);
  if (PASSING_STATUSES.has(status)) return new RetryableError(words);
  return [401, 403, 407].includes(status) ? denial(words) : new RefusedQueryError(words, -status, '');
}
