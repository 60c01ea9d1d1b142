import { connect, isIP, type Socket } from 'node:net';
import { lazyModule } from '../../../base/lazy.js';
import { limitRequest, RetryableError, type RetryContext } from '../../../base/retry.js';
import type { MqttSettings } from '../options.js';
import { socketFailed } from './errors.js';

const tlsModule = lazyModule<typeof import('node:tls')>('node:tls');

const ANSWER_MILLIS = 6000;
const AFTER_STOP_MILLIS = 500;

/** Destroys the socket unless the returned function is called within a few seconds, or soon after a stop. */
export function expectAnswer(socket: Socket, context: RetryContext): () => void {
  const expire = (): void => void socket.destroy(new Error('it does not answer'));
  return limitRequest(context, { millis: ANSWER_MILLIS, expire }, { millis: AFTER_STOP_MILLIS, expire });
}

function dial({ host, port, tls }: MqttSettings): Socket {
  // With no buffer of its own, a paused socket stops reading at once.
  const target = { host, port, highWaterMark: 1 };
  return tls ? tlsModule().connect({ servername: isIP(host) ? undefined : host, ...tls, ...target }) : connect(target);
}

/** Resolves once the broker's port has been reached, and its certificate is checked. */
export async function openSocket(settings: MqttSettings, context: RetryContext): Promise<Socket> {
  let cancel: (() => void) | undefined;
  try {
    // The broker sends nothing more until it has the acknowledgements, so they must not wait for a full segment.
    const socket = dial(settings).setNoDelay(true);
    cancel = expectAnswer(socket, context);
    return await new Promise((resolve, reject) => {
      socket.on('error', reject).once(settings.tls ? 'secureConnect' : 'connect', () => resolve(socket));
    });
  } catch (error) {
    const failure = socketFailed(settings, error);
    if (!settings.tls || (error as { code?: string }).code !== 'ECONNRESET') throw failure;
    throw new RetryableError(`${failure.message}. It may not take TLS on this port`);
  } finally {
    cancel?.();
  }
}
