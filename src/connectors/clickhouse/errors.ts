import { hideSecrets } from '../../base/addresses.js';
import { MillraceError } from '../../base/errors.js';
import { RetryableError } from '../../base/retry.js';
import { quote } from '../../base/text.js';
import type { Login } from './options.js';

const MAX_MESSAGE_LENGTH = 1000;
const UNEVEN_ARRAYS = 190;
const MEMORY_LIMIT_EXCEEDED = 241;
const TOO_MANY_PARTS = 252;
const VIOLATED_CONSTRAINT = 469;

/** An unknown user, a wrong or missing password, a host that is not let in, a read-only user, a missing grant. */
const DENIED_CODES = new Set([164, 192, 193, 194, 195, 497, 516]);
/** Timeouts, overload, a full disk, a shutdown, and replicas or a Keeper that are down. Rows may have been written. */
const IN_DOUBT_CODES = new Set([159, 203, 209, 210, 225, 236, 242, 243, 279, 286, 319, 394, 439, 473, 999]);
/** Quotas, too many queries or parts, too few replicas, and a server that is not ready. No row has been written. */
const BUSY_CODES = new Set([201, 202, TOO_MANY_PARTS, 285, 667, 745]);
/** The checks that the server makes of the rows before it writes any. */
const INPUT_CHECK_CODES = new Set([UNEVEN_ARRAYS, VIOLATED_CONSTRAINT]);
/** Text that cannot be parsed, a value out of range, a division by zero, and throwIf. */
const BAD_VALUE_CODES = new Set([
  6, 25, 26, 27, 38, 41, 69, 70, 72, 117, 130, 131, 153, 321, 349, 376, 395, 407, 467, 675, 676, 691,
]);
/** A proxy's HTTP statuses that are worth a retry. A proxy says 404 while it knows of no server behind it. */
const TRANSIENT_STATUSES = new Set([404, 408, 425, 429]);

/** The server, or a proxy in front of it, refused a query, and would do so again. The message has no secret in it. */
export class RefusedQueryError extends Error {
  /** `fullText` may hold secrets, and is never shown. For a proxy, `code` is the HTTP status, negated. */
  constructor(
    message: string,
    private readonly code: number,
    private readonly fullText: string,
  ) {
    super(message);
  }

  /** Whether a materialized view failed, which happens only after the table itself has been given the rows. */
  get isInView(): boolean {
    return this.fullText.includes('while pushing to view');
  }

  get isTooLarge(): boolean {
    return this.code === -413;
  }

  /** The limit on an insert's partitions, if this insert exceeded it. */
  get partitionLimit(): number | undefined {
    return this.code === TOO_MANY_PARTS ? Number(/more than (\d+)/.exec(this.fullText)?.[1] ?? 1) : undefined;
  }

  /** If a value is the cause, the table may take the other rows. */
  get isCausedByValue(): boolean {
    return BAD_VALUE_CODES.has(this.code) || INPUT_CHECK_CODES.has(this.code);
  }

  /** Whether the server was still parsing the rows, or checking their constraints or the sizes of their nested arrays. */
  get isInInputCheck(): boolean {
    return INPUT_CHECK_CODES.has(this.code) || /\(at row \d+\)/.test(this.fullText);
  }

  /** The function of the table's definition that has failed on a value. */
  get failedFunction(): string | undefined {
    return /while executing 'FUNCTION (\w+)/.exec(this.fullText)?.[1];
  }
}

/** A failure after which the server may have done what was asked. */
export class InDoubtError extends RetryableError {}

function isTransient(code: number, text: string): boolean {
  // Each of these two codes also has a cause that lies in the insert itself, and so would recur.
  if (code === TOO_MANY_PARTS) return !/too many partitions/i.test(text);
  if (code === MEMORY_LIMIT_EXCEEDED) return /\btotal\b|for user/i.test(text);
  return IN_DOUBT_CODES.has(code) || BUSY_CODES.has(code);
}

/** Makes the server's or the client's text fit for a message: one short line, with no secret in it. */
export function sanitize(message: string, login: Login): string {
  return hideSecrets(message, login)
    .replace(/\s+/g, ' ')
    .slice(0, MAX_MESSAGE_LENGTH)
    .replace(/[. ]+$/, '')
    .trim();
}

/** Makes the error for a response that is not a success. */
export function explainResponse(status: number, answer: string, server: string, login: Login): Error {
  const denial = (cause: string): MillraceError =>
    new MillraceError(
      'ACCESS_DENIED',
      `${server} refuses the user ${quote(login.username)}: ${cause}.\n` +
        'Check the username and the password, and that the user may insert into the table. Nothing committed is lost.',
    );
  // The start is `Code: 60. DB::Exception: `, or on older servers `Code: 60, e.displayText() = DB::Exception: `.
  const [, number, text] = /(?:Code: (\d+)[.,] [^\n]{0,40}?Exception: )+(.*)/s.exec(answer) ?? [];
  if (number !== undefined) {
    const code = Number(number);
    const cause = sanitize(text.replace(/(\([A-Z_\d]+\) )?\(version \d.*/s, ''), login);
    if (isTransient(code, text)) return BUSY_CODES.has(code) ? new RetryableError(cause) : new InDoubtError(cause);
    return DENIED_CODES.has(code) ? denial(cause) : new RefusedQueryError(`${cause} (code ${code})`, code, text);
  }
  if (status < 300) return new InDoubtError("what answers there is not ClickHouse's HTTP interface");
  const cause = sanitize(`HTTP status ${status} ${answer.replace(/<[^<>]*>/g, ' ')}`, login);
  if (status >= 500) return new InDoubtError(cause);
  if (TRANSIENT_STATUSES.has(status)) return new RetryableError(cause);
  return [401, 403, 407].includes(status) ? denial(cause) : new RefusedQueryError(cause, -status, '');
}
