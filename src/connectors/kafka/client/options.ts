import type { ConnectionOptions } from 'node:tls';
import { MillraceError } from '../../../base/errors.js';
import { toList } from '../../../base/options.js';

export const MECHANISMS = ['plain', 'scram-sha-256', 'scram-sha-512'] as const;

/** Gives a token for each login, and again before a session ends. It has the form that kafkajs's providers have. */
export type OAuthBearerProvider = () => Promise<{
  readonly value: string;
  readonly extensions?: Readonly<Record<string, string>>;
}>;

/** The part of the connector's public `KafkaOptions` that the client reads. */
export interface ClientOptions {
  readonly brokers: string | readonly string[];
  /** Named in the message for a request that a broker refuses. */
  readonly topic: string;
  readonly clientId?: string;
  readonly ssl?: boolean | ConnectionOptions;
  readonly sasl?:
    | { readonly mechanism: (typeof MECHANISMS)[number]; readonly username: string; readonly password: string }
    | { readonly mechanism: 'oauthbearer'; readonly oauthBearerProvider: OAuthBearerProvider };
}

const ADDRESS = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i;

export function addressesOf(brokers: ClientOptions['brokers']): { host: string; port: number }[] {
  const given = toList(brokers).flatMap((each) => (typeof each === 'string' ? each.split(',') : ['']));
  return (given.length > 0 ? given : ['']).map((address) => {
    const [, literal, host = literal, port = 9092] = ADDRESS.exec(address.trim()) ?? [];
    if (host !== undefined && Number(port) < 2 ** 16) return { host, port: Number(port) };
    // The address is not shown, since it may hold a password.
    throw new MillraceError(
      'INVALID_OPTION',
      "brokers must be addresses such as 'localhost:9092', with no scheme and no credentials.",
    );
  });
}
