import { unescape as percentDecode } from 'node:querystring';
import { type Credentials, parseUrl } from '../../base/addresses.js';
import { MillraceError } from '../../base/errors.js';
import { checkOptions } from '../../base/options.js';

export type RegistryOption = string | { readonly url: string; readonly username?: string; readonly password?: string };

interface RegistryAddress {
  /** Has no credentials and no trailing slash, so it is safe to show and to store. */
  readonly url: string;
  readonly login?: Credentials;
}

// No message here repeats the URL, which may hold a password.
const invalid = (fault: string): MillraceError => new MillraceError('INVALID_OPTION', `schemaRegistry ${fault}.`);

/** Credentials beside the URL win over those in it. */
export function parseRegistryOption(option: RegistryOption): RegistryAddress {
  const given = typeof option === 'object' && option !== null ? option : { url: option };
  checkOptions('schemaRegistry', given, ['url', 'username', 'password']);
  const parsed = parseUrl(given.url);
  if (!parsed || parsed.search || parsed.hash || parsed.pathname.includes('@'))
    throw invalid(
      'must be a URL such as http://localhost:8081, with no query, or { url, username, password }. In a URL, percent-encode any / ? # or @ of a password',
    );
  const { username = percentDecode(parsed.username), password = percentDecode(parsed.password) } = given;
  if (typeof username !== 'string' || typeof password !== 'string')
    throw invalid('must have text as its username and password');
  if (username.includes(':')) throw invalid('has a colon in its username, which basic authentication forbids');
  if (password && !username) throw invalid('has a password, and so needs a username');
  const url = parsed.origin + parsed.pathname.replace(/\/+$/, '');
  return username ? { url, login: { username, password } } : { url };
}
