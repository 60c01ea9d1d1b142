import { errorWithRemedy, Interrupted, MillraceError, messageOf } from '../../../base/errors.js';
import { RetryableError } from '../../../base/retry.js';

/** Kafka's error codes. */
export const OFFSET_OUT_OF_RANGE = 1;
export const UNKNOWN_TOPIC_OR_PARTITION = 3;
export const TOPIC_ALREADY_EXISTS = 36;
export const CONCURRENT_TRANSACTIONS = 51;
export const OPERATION_NOT_ATTEMPTED = 55;
const UNSUPPORTED_VERSION = 35;
const COORDINATOR_NOT_AVAILABLE = 15;
const AUTHORIZATION_FAILED = [29, 30, 31, 53];
const AUTHENTICATION_FAILED = [33, 34, 58];
// kafkajs does not know that these pass: a broker or a part of the request is not ready, a quota is used up, or a topic id is stale.
const ALSO_RETRYABLE = [8, OPERATION_NOT_ATTEMPTED, 89, 100, 103];
// kafkajs gives this code to every error above 88, and keeps the real one only in its message.
const UNKNOWN_TO_KAFKAJS = -99;

/** The broker has answered with an error that passes. */
export class RetryableBrokerError extends RetryableError {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

/** The broker has answered with an error that trying again does not mend. */
export class FatalBrokerError extends Error {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

export function errorCodeOf(error: unknown): number | undefined {
  return error instanceof RetryableBrokerError || error instanceof FatalBrokerError ? error.code : undefined;
}

type Thrown = Error & { code?: number | string; retriable?: boolean; errors?: Thrown[]; acl?: string };

/** What kafkajs or a socket has thrown, as a RetryableError, a Refusal or an error for the user. The request needs the `right`. */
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
  if (typeof code !== 'number') return new RetryableError(message.includes(broker) ? message : `${broker}: ${message}`);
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
