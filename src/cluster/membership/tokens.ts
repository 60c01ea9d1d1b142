// A function cannot be given to a thread. So the heartbeat thread asks the main one for each OAuth token.
import { once } from 'node:events';
import { MessageChannel, type MessagePort } from 'node:worker_threads';
import { messageOf } from '../../base/errors.js';
import { requestToken, type Token } from '../../connectors/kafka/client/oauth-bearer.js';
import type { OAuthBearerProvider } from '../../connectors/kafka/client/options.js';
import { RetryableError } from '../../connectors/patience.js';

type Answer = { readonly token: Token } | { readonly failure: string };

/** Gives the port to ask at. Each question is the port for its answer. */
export function serveTokens(provider: OAuthBearerProvider): MessagePort {
  const { port1, port2 } = new MessageChannel();
  port1.on('message', async (asker: MessagePort) => {
    const answer: Answer = await requestToken(provider).then(
      (token) => ({ token }),
      (error) => ({ failure: messageOf(error) }),
    );
    asker.postMessage(answer);
  });
  port1.unref();
  return port2;
}

export function askForTokens(server: MessagePort): OAuthBearerProvider {
  return async () => {
    const { port1, port2 } = new MessageChannel();
    server.postMessage(port2, [port2]);
    const [answer] = (await once(port1, 'message')) as [Answer];
    port1.close();
    if ('failure' in answer) throw new RetryableError(answer.failure);
    return answer.token;
  };
}
