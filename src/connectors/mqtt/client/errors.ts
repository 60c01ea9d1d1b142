import { errorWithRemedy, type MillraceError, messageOf } from '../../../base/errors.js';
import { RetryableError } from '../../../base/retry.js';
import { quote } from '../../../base/text.js';
import type { MqttSettings } from '../options.js';

/** The broker may not speak this version of MQTT: it has said so, or has hung up without an answer. */
export class VersionRefused extends RetryableError {}

export const SESSION_TAKEN_OVER = 0x8e;

// The codes below 128 are those of MQTT 3.1.1. A broker's own words are never shown, since they may quote the login.
const REASONS: Readonly<Record<number, string>> = {
  1: 'unsupported protocol version',
  2: 'client id not valid',
  3: 'server unavailable',
  4: 'bad user name or password',
  5: 'not authorized',
  128: 'no reason given',
  132: 'unsupported protocol version',
  133: 'client id not valid',
  134: 'bad user name or password',
  135: 'not authorized',
  136: 'server unavailable',
  137: 'server busy',
  138: 'banned',
  139: 'server shutting down',
  140: 'bad authentication method',
  141: 'keep alive timeout',
  142: 'session taken over',
  143: 'topic filter not valid',
  151: 'quota exceeded',
  152: 'administrative action',
  158: 'shared subscriptions not supported',
  159: 'connection rate exceeded',
  162: 'wildcards not supported',
};

export function reasonOf(code: number): string {
  return REASONS[code] ?? `reason code ${code}`;
}

export function brokerName({ address }: MqttSettings): string {
  return `The MQTT broker at ${address}`;
}

/** The error for a CONNACK with this code. */
export function connectionRefused(settings: MqttSettings, clientId: string, code: number): Error {
  const { username } = settings;
  const reason = reasonOf(code);
  if (code === 1 || code === 132) return new VersionRefused('it speaks neither MQTT 5 nor MQTT 3.1.1');
  if (code === 2 || code === 133) {
    const fault = `${brokerName(settings)} refused the client id ${quote(clientId)}`;
    return errorWithRemedy('ACCESS_DENIED', fault, 'Give one that it takes as clientId (MILLRACE_MQTT_CLIENT_ID).');
  }
  if (![4, 5, 134, 135, 138, 140].includes(code)) return new RetryableError(`it refused the connection (${reason})`);
  const login = username === undefined ? 'a client with no login' : `the login of ${quote(username)}`;
  return errorWithRemedy(
    'ACCESS_DENIED',
    `${brokerName(settings)} refused ${login} (${reason})`,
    `${username === undefined ? 'Give' : 'Check'} username and password (MILLRACE_MQTT_USERNAME and MILLRACE_MQTT_PASSWORD).`,
  );
}

export function subscriptionRefused(settings: MqttSettings, filter: string, code: number): MillraceError {
  return errorWithRemedy(
    'ACCESS_DENIED',
    `${brokerName(settings)} refused the subscription to ${quote(filter)} (${reasonOf(code)})`,
    'Check the topic, and that the broker lets this login read it.',
  );
}

/** A fault of TLS does not pass by itself. Any other fault of a socket may. */
export function socketFailed({ address }: MqttSettings, error: unknown): Error {
  const { code = '', reason } = error as { code?: string; reason?: string };
  if (!/CERT|ISSUER|SIGNATURE|^ERR_(?:TLS|SSL|OSSL|INVALID_ARG)/.test(code))
    return new RetryableError(messageOf(error) || code);
  return errorWithRemedy(
    'CONNECTION_FAILED',
    // The message for an option of the wrong type has its value, which may be a passphrase.
    `TLS to the MQTT broker at ${address} failed: ${code.startsWith('ERR_INVALID') ? 'an option in ssl is not valid' : (reason ?? messageOf(error)).trim()}`,
    'Check that this port takes TLS, and give the certificate of its authority in ssl: { ca } (MILLRACE_MQTT_CA).',
  );
}

/** `sign` says how it was noticed, if the broker has not said so. */
export function clientIdInUse(settings: MqttSettings, clientId: string, sign?: string): MillraceError {
  return errorWithRemedy(
    'SOURCE_FAILED',
    `${brokerName(settings)} ${sign ?? 'has given the session to another client'}, so another process ${sign ? 'seems to use' : 'uses'} the client id ${quote(clientId)}`,
    'This one has stopped, since each would get only some of the messages. Run one process on a checkpoint and its copies, and give each job its own clientId (MILLRACE_MQTT_CLIENT_ID), or none.',
  );
}
