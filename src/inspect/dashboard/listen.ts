import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { MillraceError, messageOf, systemCode } from '../../base/errors.js';

export const authorityOf = (host: string, port: number): string => `${host.includes(':') ? `[${host}]` : host}:${port}`;

const OTHER_PORT = 'Name another port with --ui (the option ui), or 0 for any free one.';
const OTHER_HOST = "Give --ui-host (the option uiHost) one of this machine's addresses, or leave it out for loopback.";
const FAULTS: Partial<Record<string, string>> = {
  EADDRINUSE: `that port is in use, perhaps by another query.\n${OTHER_PORT}`,
  EACCES: `this user may not open that port.\n${OTHER_PORT}`,
  EADDRNOTAVAIL: `this machine does not have that address.\n${OTHER_HOST}`,
};

export async function listen(port: number, host: string): Promise<Server> {
  const server = createServer();
  try {
    await once(server.listen(port, host), 'listening');
  } catch (cause) {
    const fault = FAULTS[systemCode(cause) ?? ''] ?? `${messageOf(cause)}.\n${OTHER_HOST}`;
    throw new MillraceError('IO_FAILED', `The dashboard cannot listen on ${authorityOf(host, port)}: ${fault}`, {
      cause,
    });
  }
  // A connection that cannot be accepted, for want of file handles say, is no reason to end the process.
  return server.on('error', () => undefined);
}
