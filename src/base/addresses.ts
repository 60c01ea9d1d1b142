// A password can stand anywhere in an address that is malformed. So no message may repeat an address that a user gave,
// only its scheme, or the origin of a URL that has been parsed.

export interface Credentials {
  readonly username: string;
  readonly password: string;
}

/** The scheme of a URL, such as `s3a`. A single letter is a Windows drive, and no scheme. */
export function schemeOf(address: string): string | undefined {
  return /^\w[\w+:.-]+?(?=:\/\/)/.exec(address)?.[0];
}

export function hasScheme(address: string | undefined, ...schemes: readonly string[]): boolean {
  return schemes.includes(schemeOf(address ?? '')?.toLowerCase() ?? '');
}

/** Undefined unless `address` is a URL with one of the schemes. The error of `new URL` would hold the whole address. */
export function parseUrl(address: unknown, schemes: readonly string[] = ['http', 'https']): URL | undefined {
  const url = typeof address === 'string' && URL.canParse(address) ? new URL(address) : undefined;
  return url && schemes.includes(url.protocol.slice(0, -1)) ? url : undefined;
}

export function basicAuthToken({ username, password }: Credentials): string {
  return Buffer.from(`${username}:${password}`).toString('base64');
}

/** Hides the `secret` and the token that holds it in a server's answer, since a proxy may quote the request's headers. */
export function hideSecrets(text: string, credentials: Credentials, secret: string = credentials.password): string {
  return secret ? text.replaceAll(basicAuthToken(credentials), '***').replaceAll(secret, '***') : text;
}
