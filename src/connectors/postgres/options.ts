import type { ConnectionOptions } from 'node:tls';
import { parseUrl } from '../../base/addresses.js';
import { MillraceError } from '../../base/errors.js';
import { repeated } from '../../base/names.js';
import { checkOptions, checkText, invalidOption, toList } from '../../base/options.js';
import { splitTableName } from '../database-options.js';
import { type Login, loginOf, percentDecode, SCHEMES } from './login.js';
import { isName, MAX_NAME_BYTES } from './sql.js';

export interface PostgresOptions<Key extends string = string, Flag extends string = string> {
  /** Such as `postgres://user@localhost:5432/database`. Without a password in it, that is `PGPASSWORD`. */
  readonly url: string;
  /** `schema.table`, or a table on the user's search path. One that is absent is made. */
  readonly table: string;
  /** Keeps one row for each value of these columns, the last. Without it, rows are appended. */
  readonly key?: Key | readonly Key[];
  /** A boolean column, which is not stored. A row in which it is true deletes the row of its `key`. */
  readonly deleteWhen?: Flag;
  /** By default, a connection to another machine is encrypted and its certificate verified. */
  readonly ssl?: boolean | ConnectionOptions;
}

export interface PostgresSpec {
  readonly login: Login;
  readonly table: { readonly schema: string | undefined; readonly name: string };
  /** The key's columns, given the names that there are. It is empty for appends, and may have unknown names. */
  readonly keyAmong: (names: readonly string[]) => readonly string[];
  readonly deleteWhen: string | undefined;
  /** Whether the rows' columns come from the input, so that any one row can add to them. */
  readonly isInferred?: boolean;
}

const invalid = (message: string): MillraceError => new MillraceError('INVALID_OPTION', message);

export function specOf(options: PostgresOptions): PostgresSpec {
  if (typeof options === 'string') throw invalid('toPostgres takes an object: { url, table, key }.');
  checkOptions('toPostgres', options, ['url', 'table', 'key', 'deleteWhen', 'ssl']);
  const { deleteWhen } = options;
  const login = loginOf(options.url, options.ssl);
  const option = 'The table of toPostgres';
  const [schema, name] = splitTableName(option, options.table, 'schema');
  if (![...toList(schema), name].every(isName))
    throw invalidOption(option, options.table, `a name of at most ${MAX_NAME_BYTES} bytes, without NUL`);
  const key = toList(options.key);
  const isList = key.length > 0 && key.every((column) => typeof column === 'string') && repeated(key).length === 0;
  if (options.key !== undefined && !isList)
    throw invalidOption('The key of toPostgres', options.key, 'a column, or a list of distinct columns');
  if (deleteWhen !== undefined) {
    checkText('deleteWhen', deleteWhen);
    if (key.length === 0) throw invalid('deleteWhen deletes rows by their key. Give key too.');
    if (key.includes(deleteWhen)) throw invalid('deleteWhen names a column of the key. Give it a column of its own.');
  }
  return { login, table: { schema, name }, keyAmong: () => key, deleteWhen };
}

/** Parses the command line's `postgres://user@host:port/database/table`. */
export function postgresOptionsOf(address: string): PostgresOptions {
  const url = parseUrl(address, SCHEMES);
  if (url?.password || url?.searchParams.has('password'))
    throw invalid(
      'The PostgreSQL address has a password in it, which other users of this machine can see.\nPut it in PGPASSWORD.',
    );
  const [, database, table] = /^(\/[^/@]+)\/([^/@]+)$/.exec(url?.pathname ?? '') ?? [];
  if (!url?.hostname || table === undefined || url.hash)
    throw invalid(
      'A PostgreSQL address is postgres://user@host:port/database/table.\nThe password goes in PGPASSWORD.',
    );
  url.pathname = database;
  return { url: url.href, table: percentDecode(table) };
}
