import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { isIPv4 } from 'node:net';

export interface Access {
  /** The address that the server is bound to. */
  readonly address: string;
  /** The host name that the user gave, if any. */
  readonly host: string | undefined;
  readonly token: string | undefined;
}

interface Denial {
  readonly status: number;
  readonly message: string;
  readonly headers?: Readonly<Record<string, string>>;
}

/** These paths need no token: they show no rows, and probes and scrapers must reach them. */
const OPEN_PATHS = ['/metrics', '/healthz'];

export function isLoopback(address: string): boolean {
  const plain = address.replace(/^::ffff:/, '');
  return plain === '::1' || (isIPv4(plain) && plain.startsWith('127.'));
}

export function servesPage({ address, token }: Access): boolean {
  return isLoopback(address) || token !== undefined;
}

/** Returns the denial of a request that is not allowed. */
export function checkAccess(access: Access, path: string, headers: IncomingHttpHeaders): Denial | undefined {
  // Against DNS rebinding: any site can point its own name at loopback. On other addresses, the token guards the rows.
  if (isLoopback(access.address) && !isLocalName(headers.host, access.host))
    return {
      status: 403,
      message: 'This server answers only to localhost and to loopback addresses. Use one of those.',
    };
  if (OPEN_PATHS.includes(path)) return undefined;
  if (!servesPage(access))
    return {
      status: 403,
      message: 'Beyond loopback only /metrics and /healthz are served. Set MILLRACE_UI_TOKEN for the dashboard.',
    };
  // Another site could not read an answer, but could keep the query busy with searches.
  if (path !== '/' && ['cross-site', 'same-site'].includes(String(headers['sec-fetch-site'])))
    return { status: 403, message: 'Other sites may not use this server. Open the dashboard itself.' };
  if (access.token === undefined || isSameToken(tokenIn(headers.authorization), access.token)) return undefined;
  return {
    status: 401,
    message: 'Give the value of MILLRACE_UI_TOKEN: as the password, with any user name, or as a bearer token.',
    headers: { 'WWW-Authenticate': 'Basic realm="millrace", charset="UTF-8"' },
  };
}

/** The port is not compared, since a tunnel may change it. */
function isLocalName(header: string | undefined, host: string | undefined): boolean {
  const [, bracketed, plain] = /^(?:\[([\da-f:.]+)\]|([^:]+))(?::\d+)?$/.exec(header?.toLowerCase() ?? '') ?? [];
  const name = bracketed ?? plain;
  return name !== undefined && (name === 'localhost' || name === host?.toLowerCase() || isLoopback(name));
}

function tokenIn(authorization = ''): string {
  const [, scheme, value = ''] = /^(basic|bearer) +(.*)$/i.exec(authorization) ?? [];
  if (scheme?.toLowerCase() !== 'basic') return value;
  const pair = Buffer.from(value, 'base64').toString();
  return pair.slice(pair.indexOf(':') + 1);
}

/** Compares digests, so that the time taken shows neither the token's length nor how much of it was right. */
function isSameToken(given: string, token: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest();
  return timingSafeEqual(digest(given), digest(token));
}
