// A function cannot be passed to a thread, so the heartbeat thread asks the main thread for each OAuth token.
import { once } from 'node:events';
import { MessageChannel, type MessagePort } from 'node:worker_threads';
import { messageOf } from '../../base/errors.js';
import { RetryableError } from '../../base/retry.js';
import { requestToken, type Token } from '../../connectors/kafka/client/oauth-bearer.js';
import type { OAuthBearerProvider } from '../../connectors/kafka/client/options.js';

type TokenReply = { readonly token: Token } | { readonly failure: string };

/** Gives the port to send requests to. A request is the port for its reply. */
export function serveTokens(provider: OAuthBearerProvider): MessagePort {
  const { port1, port2 } = new MessageChannel();
  port1.on('message', async (replyPort: MessagePort) => {
    const reply: TokenReply = await requestToken(provider).then(
      (token) => ({ token }),
      (error) => ({ failure: messageOf(error) }),
    );
    replyPort.postMessage(reply);
  });
  port1.unref();
  return port2;
}

export function remoteTokenProvider(server: MessagePort): OAuthBearerProvider {
  return async () => {
    const { port1, port2 } = new MessageChannel();
    server.postMessage(port2, [port2]);
    const [reply] = (await once(port1, 'message')) as [TokenReply];
    port1.close();
    if ('failure' in reply) throw new RetryableError(reply.failure);
    return reply.token;
  };
}
