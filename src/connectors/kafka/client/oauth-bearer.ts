// The OAUTHBEARER login of RFC 7628. kafkajs's own takes a broker's refusal of a token for a success.
import { MillraceError, messageOf } from '../../../base/errors.js';
import { RetryableError } from '../../../base/retry.js';
import type { OAuthBearerProvider } from './options.js';
import { int32s } from './wire/primitives.js';

export type Token = Awaited<ReturnType<OAuthBearerProvider>>;

/** What kafkajs gives a SASL mechanism. The request and the response each start with their length. */
interface SaslSession {
  readonly host: string;
  readonly port: number;
  saslAuthenticate(exchange: {
    request: { encode(): Promise<Buffer> };
    response: { decode(answer: Buffer): Promise<string>; parse(answer: string): Promise<string> };
  }): Promise<string>;
}

const SASL_AUTHENTICATION_FAILED = 58;

/** Calls the user's provider. Its failures are retried as a broker's are, since it usually calls a server too. */
export async function requestToken(provider: OAuthBearerProvider): Promise<Token> {
  let token: Token | undefined;
  try {
    token = await provider();
  } catch (error) {
    if (error instanceof MillraceError || error instanceof RetryableError) throw error;
    throw new RetryableError(
      `no token could be had for the login: ${messageOf(error).split('\n')[0].replace(/\.$/, '')}`,
    );
  }
  if (typeof token?.value === 'string' && /^[!-~]+$/.test(token.value))
    return { value: token.value, extensions: { ...token.extensions } };
  throw new MillraceError(
    'INVALID_OPTION',
    'The token for Kafka is empty, has spaces or is no text. oauthBearerProvider must resolve to { value }, with the token alone as its value.',
  );
}

/** Makes an `authenticationProvider` for kafkajs. */
export function oauthBearer(provider: OAuthBearerProvider): (login: SaslSession) => { authenticate(): Promise<void> } {
  return ({ host, port, saslAuthenticate }) => ({
    async authenticate() {
      const { value, extensions = {} } = await requestToken(provider);
      const fields = ['n,,', `auth=Bearer ${value}`, ...Object.entries(extensions).map((pair) => pair.join('='))];
      const message = Buffer.from(`${fields.join('\x01')}\x01\x01`);
      // A broker that takes the token answers with nothing.
      const refusal = await saslAuthenticate({
        request: { encode: async () => Buffer.concat([...int32s(message.length), message]) },
        response: { decode: async (answer) => answer.toString('utf8', 4), parse: async (answer) => answer },
      }).catch((error) => (error.code === SASL_AUTHENTICATION_FAILED ? messageOf(error) : Promise.reject(error)));
      if (refusal === '') return;
      throw new MillraceError(
        'ACCESS_DENIED',
        `Kafka at ${host}:${port} refused the token: ${refusal.replaceAll(value, '(the token)')}.\nCheck that the token has not expired, and is meant for this cluster.`,
      );
    },
  });
}
