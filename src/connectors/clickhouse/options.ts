import { type Credentials, parseUrl } from '../../base/addresses.js';
import { MillraceError } from '../../base/errors.js';
import { checkOptions } from '../../base/options.js';
import { decodeAddressPart, splitTableName } from '../database-options.js';

export interface ClickHouseOptions {
  /** The server's HTTP interface, such as `http://localhost:8123`. */
  readonly url: string;
  /** `database.table`, or a table of the user's default database. */
  readonly table: string;
  readonly username?: string;
  readonly password?: string;
  /** Accepts a table that can take a repeated insert twice, so that rows may be doubled after a failure. */
  readonly atLeastOnce?: boolean;
}

export interface Login extends Credentials {
  /** Scheme, host and port: safe to show and to store. */
  readonly origin: string;
}

export interface TableName {
  readonly database?: string;
  readonly name: string;
}

// No message here repeats an address, which may hold a password.
const invalid = (message: string): MillraceError => new MillraceError('INVALID_OPTION', message);

const percentDecode = (text: string): string => decodeAddressPart('ClickHouse', text);

export function loginOf(options: ClickHouseOptions): Login {
  if (typeof options === 'string') throw invalid('toClickHouse takes an object: { url, table, username, password }.');
  checkOptions('toClickHouse', options, ['url', 'table', 'username', 'password', 'atLeastOnce']);
  const url = parseUrl(options.url);
  if (url?.pathname !== '/' || url.search || url.hash) {
    throw invalid(
      "The url of toClickHouse must be like 'http://localhost:8123' or 'https://host:8443', with nothing after the port.\n" +
        "The database goes in table, as 'database.table'.",
    );
  }
  const { username = percentDecode(url.username), password = percentDecode(url.password) } = options;
  if (typeof username !== 'string' || typeof password !== 'string')
    throw invalid('The username and the password of toClickHouse must be text.');
  return { origin: url.origin, username: username || 'default', password };
}

export function tableNameOf(table: string): TableName {
  const [database, name] = splitTableName('The table of toClickHouse', table, 'database');
  return database === undefined ? { name } : { database, name };
}

/** Parses the command line's `clickhouse://host:port/db.table`. With `clickhouses://`, it is HTTPS. */
export function clickHouseOptionsOf(address: string): ClickHouseOptions {
  const url = parseUrl(address, ['clickhouse', 'clickhouses']);
  if (url?.password || url?.searchParams.has('password')) {
    throw invalid(
      'The ClickHouse address has a password in it, which other users of this machine can see.\n' +
        'Put it in MILLRACE_CLICKHOUSE_PASSWORD, and the user in MILLRACE_CLICKHOUSE_USERNAME.',
    );
  }
  // An @ in the path is what is left of a password that has a slash in it.
  if (!url?.hostname || !/^\/[^/@]+$/.test(url.pathname) || url.search || url.hash) {
    throw invalid(
      'A ClickHouse address is clickhouse://host:port/database.table, or clickhouses://… for HTTPS.\n' +
        'The user and the password go in MILLRACE_CLICKHOUSE_USERNAME and MILLRACE_CLICKHOUSE_PASSWORD.',
    );
  }
  const [scheme, port] = url.protocol === 'clickhouses:' ? ['https', 8443] : ['http', 8123];
  return {
    url: `${scheme}://${url.hostname}:${url.port || port}`,
    table: percentDecode(url.pathname.slice(1)),
    username: percentDecode(url.username) || process.env.MILLRACE_CLICKHOUSE_USERNAME,
    password: process.env.MILLRACE_CLICKHOUSE_PASSWORD,
  };
}
