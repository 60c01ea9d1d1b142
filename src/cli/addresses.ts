import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { hasScheme } from '../base/addresses.js';
import { messageOf } from '../base/errors.js';
import { checkChoice } from '../base/options.js';
import { MECHANISMS } from '../connectors/kafka/client/options.js';
import { checkKafkaOptions, KAFKA_FORMATS, type KafkaOptions } from '../connectors/kafka/options.js';
import type { MqttOptions } from '../connectors/mqtt/options.js';
import { type Arguments, type Flags, usageError } from './arguments.js';

const PREFIX = 'MILLRACE_KAFKA_';
const MQTT_PREFIX = 'MILLRACE_MQTT_';

export const KAFKA_FLAGS: Flags = {
  'key-column': ['column', "The column that a record's key holds"],
  'schema-registry': ['url', 'Values are Avro, with their schemas here'],
  'start-at': ['where', 'For a new checkpoint: earliest (default), latest, or a time'],
};

export function isKafka(address: string | undefined): boolean {
  return hasScheme(address, 'kafka');
}

export function isMqtt(address: string | undefined): boolean {
  return hasScheme(address, 'mqtt', 'mqtts');
}

export function isClickHouse(address: string | undefined): boolean {
  return hasScheme(address, 'clickhouse', 'clickhouses');
}

export function refuseUnusedKafkaFlags(args: Arguments, output?: string): void {
  const given = Object.keys(KAFKA_FLAGS).find((flag) => args.has(flag));
  if (given && ![...args.inputs, output].some(isKafka)) throw usageError(`--${given} needs a kafka:// address.`);
}

/** The format of records' values, by `flag`. Without the flag it is `fallback`, or else Avro if a registry is given. */
export function kafkaFormat(args: Arguments, flag: string, fallback?: KafkaOptions['format']): KafkaOptions['format'] {
  const given = args.text(flag);
  return (
    checkChoice(`For Kafka, --${flag}`, given === 'jsonl' ? 'json' : given, KAFKA_FORMATS) ??
    fallback ??
    (args.has('schema-registry') ? 'avro' : 'json')
  );
}

/** Parses `kafka://host:port,host:port/topic`. Credentials come from the environment, which other users cannot list. */
export function kafkaOptionsOf(address: string, args: Arguments, format: KafkaOptions['format']): KafkaOptions {
  // The address is never shown, since it may hold a password.
  if (address.includes('@'))
    throw usageError(`A Kafka address takes no credentials. Set ${PREFIX}USERNAME and ${PREFIX}PASSWORD.`);
  const [, brokers, topic] = /^\w+:\/\/([^/]+)\/([^/?#]+)\/?$/.exec(address) ?? [];
  if (topic === undefined) throw usageError('A Kafka address is kafka://host:port/topic, with nothing after it.');
  const options = {
    brokers,
    topic,
    format,
    schemaRegistry: registryOf(args.text('schema-registry')),
    keyColumn: args.text('key-column'),
    clientId: variable('CLIENT_ID'),
    ssl: sslOf(PREFIX),
    sasl: saslOf(),
  };
  checkKafkaOptions('Kafka', options);
  return options;
}

/** Parses `mqtt://host:port/topic`, once for each topic. A topic is taken as typed, so `#` and `%` are part of it. */
export function mqttOptionsOf(addresses: readonly string[]): MqttOptions {
  const parts = addresses.map((address) => {
    const [, url, topic] = /^(\w+:\/\/[^/]*)\/?(.*)$/s.exec(address) ?? [];
    // A password with a slash in it puts the @ into the topic, and leaves no valid host. The address is never shown.
    if (address.includes('@') && (url.includes('@') || !URL.canParse(url)))
      throw usageError(`An MQTT address takes no credentials. Set ${MQTT_PREFIX}USERNAME and ${MQTT_PREFIX}PASSWORD.`);
    if (!topic)
      throw usageError("An MQTT address is mqtt://host:port/topic. For all topics, write 'mqtt://host:port/#'.");
    return { url, topic };
  });
  const [{ url }] = parts;
  if (parts.some((part) => part.url !== url))
    throw usageError('Several MQTT addresses must differ only in their topics. Run one command for each broker.');
  const [username, password, clientId] = ['USERNAME', 'PASSWORD', 'CLIENT_ID'].map((name) =>
    variable(name, MQTT_PREFIX),
  );
  const ssl = sslOf(MQTT_PREFIX) || undefined;
  return { url, topic: parts.map(({ topic }) => topic), username, password, clientId, ssl };
}

function registryOf(url: string | undefined): KafkaOptions['schemaRegistry'] {
  const { MILLRACE_REGISTRY_USERNAME: username, MILLRACE_REGISTRY_PASSWORD: password } = process.env;
  return url !== undefined && username ? { url, username, password } : url;
}

function variable(name: string, prefix = PREFIX): string | undefined {
  return process.env[prefix + name] || undefined;
}

function sslOf(prefix: string): KafkaOptions['ssl'] {
  const [ca, cert, key] = ['CA', 'CERT', 'KEY'].map((name) => pemOf(name, prefix));
  const wanted = checkChoice(`${prefix}SSL`, variable('SSL', prefix)?.toLowerCase(), ['true', 'false', '1', '0']);
  return (wanted ? wanted === 'true' || wanted === '1' : Boolean(ca ?? cert)) && { ca, cert, key };
}

function pemOf(name: string, prefix: string): string | undefined {
  const given = variable(name, prefix);
  try {
    return given === undefined || given.includes('-----BEGIN') ? given : readFileSync(given, 'utf8');
  } catch (error) {
    // The message leaves out the path, which may be part of a pasted private key.
    throw usageError(`${prefix}${name} must be PEM text or a file of it: ${messageOf(error).split(',')[0]}.`);
  }
}

function saslOf(): KafkaOptions['sasl'] {
  const username = variable('USERNAME');
  const password = variable('PASSWORD');
  const tokenFile = variable('TOKEN_FILE');
  if (tokenFile !== undefined && (username ?? password) !== undefined)
    throw usageError(`Set either ${PREFIX}TOKEN_FILE, or ${PREFIX}USERNAME and ${PREFIX}PASSWORD.`);
  if (tokenFile !== undefined) return { mechanism: 'oauthbearer', oauthBearerProvider: () => readToken(tokenFile) };
  if (username === undefined && password === undefined) return undefined;
  if (username === undefined || password === undefined)
    throw usageError(`Set both ${PREFIX}USERNAME and ${PREFIX}PASSWORD, or neither.`);
  const mechanism = checkChoice(`${PREFIX}MECHANISM`, variable('MECHANISM')?.toLowerCase(), MECHANISMS) ?? 'plain';
  return { mechanism, username, password };
}

/** The file is read at each login, so that another program can renew the token. It may be empty during a renewal. */
async function readToken(file: string): Promise<{ value: string }> {
  const text = await readFile(file, 'utf8').catch((error) => {
    // The message leaves out the path, which may be a pasted token.
    throw new Error(`${PREFIX}TOKEN_FILE cannot be read (${error.code})`);
  });
  if (text.trim() === '') throw new Error(`${PREFIX}TOKEN_FILE names an empty file`);
  return { value: text.trim() };
}
