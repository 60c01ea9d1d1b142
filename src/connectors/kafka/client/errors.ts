import { Interrupted, MillraceError, messageOf } from '../../../base/errors.js';
import { RetryableError } from '../../patience.js';

/** Kafka's error codes. */
export const OUT_OF_RANGE = 1;
export const UNKNOWN_TOPIC = 3;
export const TOPIC_EXISTS = 36;
export const TRANSACTION_BUSY = 51;
export const NOT_ATTEMPTED = 55;
const UNSUPPORTED_VERSION = 35;
const NO_COORDINATOR = 15;
const NOT_ALLOWED = [29, 30, 31, 53];
const BAD_LOGIN = [33, 34, 58];
// kafkajs does not know that these pass: a broker or a part of the request is not ready, a quota is used up, or a topic id is stale.
const PASSING = [8, NOT_ATTEMPTED, 89, 100, 103];
// kafkajs gives this code to every error above 88, and keeps the real one only in its message.
const UNKNOWN_TO_KAFKAJS = -99;

/** The broker has answered with an error that passes. */
export class Busy extends RetryableError {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

/** The broker has answered with an error that trying again does not mend. */
export class Refusal extends Error {
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

export function codeOf(error: unknown): number | undefined {
  return error instanceof Busy || error instanceof Refusal ? error.code : undefined;
}

type Thrown = Error & { code?: number | string; retriable?: boolean; errors?: Thrown[]; needs?: string };

/** What kafkajs or a socket has thrown, as a RetryableError, a Refusal or an error for the user. The request needs the `right`. */
export function classify(thrown: unknown, broker: string, right?: string): unknown {
  if ([RetryableError, Refusal, MillraceError, Interrupted].some((kind) => thrown instanceof kind)) return thrown;
  const { name, code: given, retriable, errors, needs = right } = thrown as Thrown;
  if (errors?.[0]) return classify(errors[0], broker, right);
  const message = messageOf(thrown).replace(/\.?\s*$/, '');
  const code = given === UNKNOWN_TO_KAFKAJS ? Number(message.split(' ').at(-1)) : given;
  if (name === 'KafkaJSServerDoesNotSupportApiKey')
    return new Refusal(UNSUPPORTED_VERSION, `it has no request ${(thrown as { apiName: string }).apiName}`);
  if (name === 'KafkaJSSASLAuthenticationError' || BAD_LOGIN.includes(code as number)) {
    return new MillraceError(
      'ACCESS_DENIED',
      `Kafka at ${broker} refused the login: ${message}.\nCheck the SASL mechanism, the user name and the password, and that this port takes SASL.`,
    );
  }
  if (typeof code === 'string' && /CERT|ISSUER|SIGNATURE|^ERR_(?:TLS|SSL)/.test(code)) {
    return new MillraceError(
      'CONNECTION_FAILED',
      `TLS to Kafka at ${broker} failed: ${message.trim()}.\nCheck that this port takes TLS, and give the certificate of its authority in ssl: { ca } (MILLRACE_KAFKA_CA).`,
    );
  }
  if (typeof code !== 'number') return new RetryableError(message.includes(broker) ? message : `${broker}: ${message}`);
  if (NOT_ALLOWED.includes(code))
    return new MillraceError(
      'ACCESS_DENIED',
      `Kafka at ${broker} refused this user: ${message}.\nGrant ${needs ? `${needs}, and the other` : 'the'} rights that the manual's page on Kafka lists.`,
    );
  const hint =
    code === NO_COORDINATOR
      ? ". If that lasts, check that the replication factors of Kafka's own topics fit the number of brokers"
      : '';
  return retriable || PASSING.includes(code) ? new Busy(code, message + hint) : new Refusal(code, message);
}
