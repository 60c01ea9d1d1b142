import { errorWithRemedy, Interrupted, MillraceError, messageOf } from '../../../base/errors.js';
import { RetryableError } from '../../../base/retry.js';

export const UNKNOWN_TOPIC_OR_PARTITION = 3;
export const CONCURRENT_TRANSACTIONS = 51;
export const OPERATION_NOT_ATTEMPTED = 55;
const UNSUPPORTED_VERSION = 35;
const COORDINATOR_NOT_AVAILABLE = 15;
const AUTHORIZATION_FAILED = [29, 30, 31, 53];
const AUTHENTICATION_FAILED = [33, 34, 58];
// Retriable, though kafkajs does not say so: a broker is not ready, a quota is used up, or a topic id is stale.
const ALSO_RETRYABLE = [8, OPERATION_NOT_ATTEMPTED, 89, 100, 103];
// kafkajs gives this code to every error above 88, and keeps the real one only in its message.
const UNKNOWN_TO_KAFKAJS = -99;

/** The broker has answered with an error code that a retry may get past. */
export class RetryableBrokerError extends RetryableError {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

/** The broker has answered with an error code that no retry gets past. */
export class FatalBrokerError extends Error {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

/** The broker has closed the connection or stayed silent, as it does when a client speaks the wrong protocol. */
export class NoResponseError extends RetryableError {}

export function errorCodeOf(error: unknown): number | undefined {
  return error instanceof RetryableBrokerError || error instanceof FatalBrokerError ? error.code : undefined;
}

type Thrown = Error & { code?: number | string; retriable?: boolean; errors?: Thrown[]; acl?: string };

/** Turns an error of kafkajs or a socket into a RetryableError, a FatalBrokerError or an error for the user. */
export function classifyError(thrown: unknown, broker: string, requestAcl?: string): unknown {
  if ([RetryableError, FatalBrokerError, MillraceError, Interrupted].some((kind) => thrown instanceof kind))
    return thrown;
  const { name, code: given, retriable, errors, acl = requestAcl } = thrown as Thrown;
  if (errors?.[0]) return classifyError(errors[0], broker, requestAcl);
  const message = messageOf(thrown).replace(/\.?\s*$/, '');
  const code = given === UNKNOWN_TO_KAFKAJS ? Number(message.split(' ').at(-1)) : given;
  if (name === 'KafkaJSServerDoesNotSupportApiKey')
    return new FatalBrokerError(UNSUPPORTED_VERSION, `it has no request ${(thrown as { apiName: string }).apiName}`);
  if (name === 'KafkaJSSASLAuthenticationError' || AUTHENTICATION_FAILED.includes(code as number)) {
    return errorWithRemedy(
      'ACCESS_DENIED',
      `Kafka at ${broker} refused the login: ${message}`,
      'Check the SASL mechanism, the user name and the password, and that this port takes SASL.',
    );
  }
  if (typeof code === 'string' && /CERT|ISSUER|SIGNATURE|^ERR_(?:TLS|SSL)/.test(code)) {
    return errorWithRemedy(
      'CONNECTION_FAILED',
      `TLS to Kafka at ${broker} failed: ${message.trim()}`,
      'Check that this port takes TLS, and give the certificate of its authority in ssl: { ca } (MILLRACE_KAFKA_CA).',
    );
  }
  if (typeof code !== 'number') {
    const cause = message.includes(broker) ? message : `${broker}: ${message}`;
    return code === 'ECONNRESET' ? new NoResponseError(cause) : new RetryableError(cause);
  }
  if (AUTHORIZATION_FAILED.includes(code))
    return errorWithRemedy(
      'ACCESS_DENIED',
      `Kafka at ${broker} refused this user: ${message}`,
      `Grant ${acl ? `${acl}, and the other` : 'the'} rights that the manual's page on Kafka lists.`,
    );
  const hint =
    code === COORDINATOR_NOT_AVAILABLE
      ? ". If that lasts, check that the replication factors of Kafka's own topics fit the number of brokers"
      : '';
  return retriable || ALSO_RETRYABLE.includes(code)
    ? new RetryableBrokerError(code, message + hint)
    : new FatalBrokerError(code, message);
}
