import { basicAuthToken, type Credentials, hideSecrets } from '../../base/addresses.js';
import { Interrupted, MillraceError, messageOf } from '../../base/errors.js';
import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { limitRequest, RetryableError, type RetryContext, withRetry } from '../../base/retry.js';
import { printable } from '../../base/text.js';
import { parseRegistryOption, type RegistryOption } from './registry-options.js';

const MEDIA_TYPE = 'application/vnd.schemaregistry.v1+json';
const AFTER_STOP_MILLIS = 4000;
const TIMEOUT_SECONDS = 10;
const NO_SCHEMA = 40403;

export type Body = Readonly<Record<string, unknown>>;

/** An error of the API. `code` is its `error_code`, and `text` is fit for a message. */
export class Refusal {
  constructor(
    readonly status: number,
    readonly code: unknown,
    readonly text: string,
  ) {}

  get isDenial(): boolean {
    return this.status === 401 || this.status === 403;
  }

  /** The subject, the version or the schema is not there. A plain 404 says that the path is wrong. */
  get isAbsence(): boolean {
    return this.code === 40401 || this.code === 40402 || this.code === NO_SCHEMA;
  }
}

/** Empty if the answer is no JSON object, or is too large to be a registry's. */
async function bodyOf(response: Response): Promise<Body> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of response.body ?? []) {
    size += chunk.length;
    if (size > MAX_RECORD_BYTES) return {};
    chunks.push(chunk);
  }
  try {
    return Object(JSON.parse(Buffer.concat(chunks).toString()));
  } catch {
    return {};
  }
}

/** `fetch` itself says only that it failed. */
function causeOf(error: unknown): string {
  const cause = (error instanceof Error && error.cause) || error;
  return messageOf(cause instanceof AggregateError ? cause.errors[0] : cause).trim();
}

/** Requests to a schema registry, repeated while it is away. */
export class RegistryHttp {
  /** For the start of a message. */
  readonly name: string;
  private readonly url: string;
  private readonly headers: Record<string, string> = { accept: `${MEDIA_TYPE}, application/json` };
  private readonly login: Credentials | undefined;
  private hasAnswered = false;

  constructor(
    option: RegistryOption,
    private readonly context: RetryContext,
    public wasReached: boolean,
  ) {
    const { url, login } = parseRegistryOption(option);
    this.url = url;
    this.name = `The schema registry at ${url}`;
    this.login = login;
    if (login) this.headers.authorization = `Basic ${basicAuthToken(login)}`;
  }

  /** A GET, or a POST of `sent`. `read` gives undefined for a body that no registry would send. */
  ask<T>(path: string, read: (body: Body) => T | undefined, sent?: object): Promise<T | Refusal> {
    return withRetry(this, this.context, async () => {
      const [status, body] = await this.exchange(path, sent);
      // A registry from before GUIDs does not know their path, and has no such schema either.
      if (status === 404 && path.startsWith('/schemas/guids/')) return new Refusal(status, NO_SCHEMA, 'HTTP 404');
      const answer = status === 200 ? read(body) : this.refusalOf(status, body);
      if (answer === undefined) throw this.noRegistry(path, status);
      this.hasAnswered = true;
      return answer;
    });
  }

  private async exchange(path: string, sent: object | undefined): Promise<[number, Body]> {
    const { context } = this;
    const timeout = new AbortController();
    const expire = (): void => timeout.abort();
    const lift = limitRequest(
      context,
      { millis: TIMEOUT_SECONDS * 1000, expire },
      { millis: AFTER_STOP_MILLIS, expire },
    );
    try {
      const response = await fetch(this.url + path, {
        method: sent ? 'POST' : 'GET',
        headers: sent ? { ...this.headers, 'content-type': MEDIA_TYPE } : this.headers,
        body: sent && JSON.stringify(sent),
        // Only the address that the user gave is ever asked.
        redirect: 'manual',
        signal: timeout.signal,
      });
      return [response.status, await bodyOf(response)];
    } catch (error) {
      if (timeout.signal.aborted && context.stopping.aborted)
        throw new Interrupted(
          `${this.name} gave no answer, and the query was stopped. The next run goes on from there.`,
        );
      throw new RetryableError(timeout.signal.aborted ? `no answer in ${TIMEOUT_SECONDS} seconds` : causeOf(error));
    } finally {
      lift();
    }
  }

  private refusalOf(status: number, { error_code: code, message }: Body): Refusal | undefined {
    const { login } = this;
    const said = typeof message === 'string' ? `, ${message}` : '';
    // A username without a password is an API key, and so the secret.
    const safe = login ? hideSecrets(said, login, login.password || login.username) : said;
    const text = `HTTP ${status}${printable(safe.slice(0, 1000)).replace(/\.$/, '')}`;
    if (status >= 500 || status === 408 || status === 429) throw new RetryableError(text);
    const refusal = new Refusal(status, code, text);
    const isOfApi = status === 404 ? refusal.isAbsence : status >= 400 && typeof code === 'number';
    return isOfApi || refusal.isDenial ? refusal : undefined;
  }

  private noRegistry(path: string, status: number): Error {
    const cause = `its answer to ${path} (HTTP ${status}) is not that of a schema registry`;
    // A proxy answers so while the registry behind it restarts.
    if (this.hasAnswered) return new RetryableError(cause);
    return new MillraceError(
      'CONNECTION_FAILED',
      `${this.url} is no schema registry: ${cause}.\nCheck the URL's scheme, port and path. Redirects are not followed.`,
    );
  }
}
