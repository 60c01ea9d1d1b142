import type { ConnectionOptions } from 'node:tls';
import { parseUrl } from '../../base/addresses.js';
import { MillraceError } from '../../base/errors.js';
import { checkOptions, checkText } from '../../base/options.js';
import { checkDecodeFunction } from '../reading/payloads.js';
import { checkFilters } from './filters.js';

export interface MqttOptions {
  /** The broker, as `mqtt://host:port`, or `mqtts://host:port` for TLS. */
  readonly url: string;
  /** One topic or several, with the wildcards `+` and `#`. The column `$topic` tells their rows apart. */
  readonly topic: string | readonly string[];
  readonly username?: string;
  readonly password?: string;
  /** `true`, or the options of Node's `tls.connect`, such as `{ ca }`. */
  readonly ssl?: boolean | ConnectionOptions;
  /** The name of the session at the broker, which no other client may use. By default the checkpoint has one of its own. */
  readonly clientId?: string;
  /** Turns a payload into its row, for Protobuf, CBOR and the like. If it throws, the message is rejected. */
  readonly decode?: (bytes: Buffer) => object;
}

/** The options, once they are checked. */
export interface MqttSettings extends Pick<MqttOptions, 'username' | 'password' | 'clientId' | 'decode'> {
  readonly host: string;
  readonly port: number;
  /** `host:port`, which is safe to show and to store. */
  readonly address: string;
  readonly tls: ConnectionOptions | undefined;
  readonly filters: readonly string[];
}

export function settingsOf(options: MqttOptions): MqttSettings {
  checkOptions('fromMqtt', options, ['url', 'topic', 'username', 'password', 'ssl', 'clientId', 'decode']);
  const { username, password, ssl, clientId, decode } = options;
  const url = brokerUrlOf(options.url);
  if (username !== undefined) checkText('username', username);
  if (password !== undefined && typeof password !== 'string') throw invalid('password must be text.');
  if (password !== undefined && username === undefined)
    throw invalid('password (MILLRACE_MQTT_PASSWORD) needs username (MILLRACE_MQTT_USERNAME).');
  if (clientId !== undefined) checkText('clientId', clientId);
  if (decode !== undefined) checkDecodeFunction(decode);
  if (!['undefined', 'boolean', 'object'].includes(typeof ssl))
    throw invalid('ssl must be true, or options such as { ca }.');
  const isSecure = url.protocol === 'mqtts:';
  if (isSecure && ssl === false)
    throw invalid('url has mqtts://, which means TLS, but ssl is false. Change one of them.');
  const tls = isSecure || ssl ? { ...(typeof ssl === 'object' && ssl) } : undefined;
  const port = Number(url.port || (tls ? 8883 : 1883));
  const host = url.hostname.replace(/^\[|\]$/g, '');
  const filters = checkFilters(options.topic);
  return { host, port, address: `${url.hostname}:${port}`, tls, filters, username, password, clientId, decode };
}

/** No message shows the address, since it may hold a password. */
function brokerUrlOf(given: unknown): URL {
  if (typeof given === 'string' && given.includes('@'))
    throw invalid('url takes no credentials. Give them as username and password.');
  const url = parseUrl(given, ['mqtt', 'mqtts']);
  if (!url?.hostname)
    throw invalid("The broker's address must be like mqtt://localhost:1883, or have mqtts:// for TLS.");
  if (url.pathname.length > 1 || /[?#]/.test(given as string))
    throw invalid("url is only the broker's address, such as mqtt://localhost:1883. Give the topic as topic.");
  return url;
}

function invalid(message: string): MillraceError {
  return new MillraceError('INVALID_OPTION', message);
}
