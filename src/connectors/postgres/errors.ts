// Sorts what pg throws into what may pass, what the user has to mend, and what a statement's caller may handle.
// The original is never kept as a cause, since it can hold the connection's settings.

import { errorWithRemedy, Interrupted, MillraceError, messageOf } from '../../base/errors.js';
import { RetryableError } from '../../base/retry.js';
import { printable } from '../../base/text.js';

/** The server refused a statement, and would do so again. */
export class StatementError extends Error {
  constructor(
    readonly sqlState: string,
    message: string,
  ) {
    super(message);
  }
}

/**
 * Lost connections, lack of resources, shutdowns and cancellations, deadlocks, locks that were not granted in time, a
 * transaction that stood idle, and a server that has become a standby.
 */
const TRANSIENT_STATES = /^(?:08(?!P01)|53|57|40|55P03|25P0[34]|25006)/;
const TLS_FAULT = /certificate|\b(?:SSL|TLS)\b(?! connection was established)|^ERR_(?:SSL|TLS|OSSL)|CERT/;
const MAX_MESSAGE_LENGTH = 500;

const codeOf = (error: unknown): string => (error instanceof Error && 'code' in error ? String(error.code) : '');

/** Undefined unless the error is an answer of the server. */
export const sqlStateOf = (error: unknown): string | undefined =>
  error instanceof Error && 'severity' in error ? codeOf(error) : undefined;

export const lacksTls = (error: unknown): boolean => messageOf(error).includes('does not support SSL');

const causeOf = (error: unknown): string =>
  printable((messageOf(error) || codeOf(error)).slice(0, MAX_MESSAGE_LENGTH).replace(/\.$/, ''));

/** For an error on a connection that was open. */
export function classify(error: unknown): Error {
  if (error instanceof MillraceError || error instanceof Interrupted) return error;
  const state = sqlStateOf(error);
  if (state === undefined || TRANSIENT_STATES.test(state)) return new RetryableError(causeOf(error));
  return new StatementError(state, causeOf(error));
}

export function classifyLogin(error: unknown, server: string): Error {
  const state = sqlStateOf(error);
  const cause = causeOf(error);
  if (state?.startsWith('28') || state === '42501')
    return errorWithRemedy(
      'ACCESS_DENIED',
      `${server} refused the login: ${cause}`,
      'Check the user in the address, and the password, which is in the address or in PGPASSWORD.',
    );
  if (state === '3D000')
    return errorWithRemedy(
      'CONNECTION_FAILED',
      `${server}: ${cause}`,
      'Check the database in the address, or create it.',
    );
  if (lacksTls(error))
    return errorWithRemedy(
      'CONNECTION_FAILED',
      `${server} does not offer TLS`,
      'To send the rows unencrypted, add ?sslmode=disable to the address.',
    );
  if (
    state === undefined &&
    !(error instanceof MillraceError) &&
    [cause, codeOf(error)].some((text) => TLS_FAULT.test(text))
  )
    return errorWithRemedy(
      'CONNECTION_FAILED',
      `No TLS connection to ${server} could be made: ${cause}`,
      "Check the address. If the server's authority is not a public one, give its certificate as ssl: { ca }, or its file as sslrootcert (PGSSLROOTCERT).",
    );
  const other = classify(error);
  return other instanceof StatementError
    ? errorWithRemedy(
        'CONNECTION_FAILED',
        `${server} refused the connection: ${cause}`,
        'Mend the cause and run again.',
      )
    : other;
}

/** Explains a `StatementError` that no caller has handled. `action` completes "PostgreSQL refused to". */
export function explainRefusal(error: unknown, server: string, action: string, remedy = 'Mend the cause'): unknown {
  if (!(error instanceof StatementError)) return error;
  return errorWithRemedy(
    error.sqlState === '42501' ? 'ACCESS_DENIED' : 'SINK_FAILED',
    `${server} refused to ${action}: ${error.message}`,
    `${remedy}\nThen run again: nothing committed is lost.`,
  );
}
