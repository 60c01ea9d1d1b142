// Reads a connection URL. No message here repeats any part of it, since a password can stand anywhere in a faulty one.

import { readFileSync } from 'node:fs';
import type { ConnectionOptions } from 'node:tls';
import { parseUrl } from '../../base/addresses.js';
import { MillraceError, systemCode } from '../../base/errors.js';
import { invalidOption } from '../../base/options.js';
import { listOf } from '../../base/text.js';
import { decodeAddressPart } from '../database-options.js';

export interface Login {
  /** `host:port/database`: safe to show and to store. */
  readonly address: string;
  /** A name, an IP address, or the folder of a Unix socket. */
  readonly host: string;
  readonly port: number;
  readonly database: string;
  readonly user: string | undefined;
  /** The secrets are behind functions, so that a job which is logged does not show them. */
  readonly password: () => string | undefined;
  readonly tls: () => ConnectionOptions | false;
  /** Whether a server without TLS will do. */
  readonly isTlsOptional: boolean;
}

export const SCHEMES = ['postgres', 'postgresql'];
const SSL_MODES = ['disable', 'prefer', 'no-verify', 'require', 'verify-ca', 'verify-full'];
const PEM_FILES = { ca: 'sslrootcert', cert: 'sslcert', key: 'sslkey' };
const PARAMETERS = ['user', 'password', 'host', 'sslmode', ...Object.values(PEM_FILES)];
/** Hosted services put these into the URLs that they hand out. */
const IGNORED_PARAMETERS = ['application_name', 'connect_timeout', 'channel_binding'];

const invalid = (message: string): MillraceError => new MillraceError('INVALID_OPTION', message);
export const percentDecode = (text: string): string => decodeAddressPart('PostgreSQL', text);

const isOnThisMachine = (host: string): boolean => /^(?:\/.*|localhost|127(?:\.\d+){3}|::1)$/i.test(host);

/** A parameter of the URL, or else libpq's variable for it. */
const settingOf = (url: URL, name: string): string | undefined =>
  url.searchParams.get(name) || process.env[`PG${name.toUpperCase()}`] || undefined;

function pemFilesOf(url: URL): ConnectionOptions {
  const entries = Object.entries(PEM_FILES).flatMap(([option, name]) => {
    const path = settingOf(url, name);
    if (path === undefined || path === 'system') return [];
    try {
      return [[option, readFileSync(path, 'utf8')]];
    } catch (error) {
      throw invalid(`The file that ${name} (PG${name.toUpperCase()}) names cannot be read: ${systemCode(error)}.`);
    }
  });
  return Object.fromEntries(entries);
}

function tlsOf(
  url: URL,
  host: string,
  ssl: boolean | ConnectionOptions | undefined,
): Pick<Login, 'tls' | 'isTlsOptional'> {
  if (ssl !== undefined && typeof ssl !== 'boolean' && (typeof ssl !== 'object' || ssl === null))
    throw invalidOption('The ssl of toPostgres', ssl, "true, false, or the options of Node's tls.connect");
  const given = ssl === undefined ? settingOf(url, 'sslmode') : (url.searchParams.get('sslmode') ?? undefined);
  if (given !== undefined && !SSL_MODES.includes(given))
    throw invalid(`sslmode (PGSSLMODE) must be one of ${listOf(SSL_MODES)}.`);
  if (given !== undefined && ssl !== undefined && (given === 'disable') === Boolean(ssl))
    throw invalid('The ssl of toPostgres contradicts the sslmode in its url. Remove one of them.');
  const files = given === 'disable' || ssl === false ? {} : pemFilesOf(url);
  const isWanted = ssl ?? (!isOnThisMachine(host) || Object.keys(files).length > 0);
  const mode = given ?? (isWanted ? 'verify-full' : 'disable');
  if (mode === 'disable') return { tls: () => false, isTlsOptional: false };
  const isTlsOptional = mode === 'prefer' && ssl === undefined;
  const options: ConnectionOptions = {
    ...files,
    rejectUnauthorized: !isTlsOptional && mode !== 'no-verify',
    ...(mode === 'verify-ca' && { checkServerIdentity: () => undefined }),
    ...(typeof ssl === 'object' && ssl),
  };
  // Any site can get a certificate from a public authority, so without the name such a one proves nothing.
  if (mode === 'verify-ca' && !options.ca)
    throw invalid('sslmode=verify-ca needs sslrootcert, the file of that authority.');
  return { tls: () => ({ ...options }), isTlsOptional };
}

export function loginOf(address: string, ssl?: boolean | ConnectionOptions): Login {
  const url = parseUrl(address, SCHEMES);
  // An @ in the path, or a #, is what is left of a password that was not percent-encoded.
  if (!url?.hostname || !/^\/[^/@]+$/.test(url.pathname) || url.hash) {
    throw invalid(
      "The url of toPostgres must be like 'postgres://user@localhost:5432/database'.\n" +
        'The password goes in PGPASSWORD, or after the user, with its special characters percent-encoded.',
    );
  }
  const { searchParams } = url;
  if ([...searchParams.keys()].some((name) => !PARAMETERS.includes(name) && !IGNORED_PARAMETERS.includes(name)))
    throw invalid(`The PostgreSQL address has an unknown parameter. It may have ${listOf(PARAMETERS)}.`);
  const host = searchParams.get('host') || percentDecode(url.hostname).replace(/^\[|\]$/g, '');
  const port = Number(url.port || 5432);
  const database = percentDecode(url.pathname.slice(1));
  const user = percentDecode(url.username) || settingOf(url, 'user');
  const password = percentDecode(url.password) || settingOf(url, 'password');
  // A NUL ends a value in the protocol's first message, and what follows would count as a setting.
  if (`${user}${database}`.includes('\0')) throw invalid('The PostgreSQL address has a NUL in a name. Remove it.');
  const shown = `${host.includes(':') ? `[${host}]` : host}:${port}/${database}`;
  return { address: shown, host, port, database, user, password: () => password, ...tlsOf(url, host, ssl) };
}
