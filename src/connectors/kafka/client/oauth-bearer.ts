// The OAUTHBEARER login of RFC 7628. That of kafkajs takes a broker's refusal of a token for a success.
import { MillraceError, messageOf } from '../../../base/errors.js';
import { RetryableError } from '../../../base/retry.js';
import type { OAuthBearerProvider } from './options.js';
import { int32s } from './wire/primitives.js';

export type Token = Awaited<ReturnType<OAuthBearerProvider>>;

/** What kafkajs gives a mechanism. Both messages follow their lengths. */
interface Login {
  readonly host: string;
  readonly port: number;
  saslAuthenticate(exchange: {
    request: { encode(): Promise<Buffer> };
    response: { decode(answer: Buffer): Promise<string>; parse(answer: string): Promise<string> };
  }): Promise<string>;
}

const BAD_LOGIN = 58;

/** Asks the user's function. Its failure is waited out as a broker's is, since it usually asks a server too. */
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

/** In the form of kafkajs's `authenticationProvider`. */
export function oauthBearer(provider: OAuthBearerProvider): (login: Login) => { authenticate(): Promise<void> } {
  return ({ host, port, saslAuthenticate }) => ({
    async authenticate() {
      const { value, extensions = {} } = await requestToken(provider);
      const fields = ['n,,', `auth=Bearer ${value}`, ...Object.entries(extensions).map((pair) => pair.join('='))];
      const message = Buffer.from(`${fields.join('\x01')}\x01\x01`);
      // A broker that takes the token answers with nothing.
      const refusal = await saslAuthenticate({
        request: { encode: async () => Buffer.concat([...int32s(message.length), message]) },
        response: { decode: async (answer) => answer.toString('utf8', 4), parse: async (answer) => answer },
      }).catch((error) => (error.code === BAD_LOGIN ? messageOf(error) : Promise.reject(error)));
      if (refusal === '') return;
      throw new MillraceError(
        'ACCESS_DENIED',
        `Kafka at ${host}:${port} refused the token: ${refusal.replaceAll(value, '(the token)')}.\nCheck that the token has not expired, and is meant for this cluster.`,
      );
    },
  });
}
