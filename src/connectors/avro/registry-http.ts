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

export type JsonBody = Readonly<Record<string, unknown>>;

/** An error response of the REST API. `code` is its `error_code`, and `text` is safe to show. */
export class ErrorResponse {
  constructor(
    readonly status: number,
    readonly code: unknown,
    readonly text: string,
  ) {}

  get isDenied(): boolean {
    return this.status === 401 || this.status === 403;
  }

  /** Whether the subject, the version or the schema is absent. Any other 404 means that the URL is wrong. */
  get isNotFound(): boolean {
    return this.code === 40401 || this.code === 40402 || this.code === NO_SCHEMA;
  }
}

/** Empty if the response is not a JSON object, or is too large to come from a registry. */
async function bodyOf(response: Response): Promise<JsonBody> {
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

/** The error of `fetch` says only that it failed. The reason is in its cause. */
function causeOf(error: unknown): string {
  const cause = (error instanceof Error && error.cause) || error;
  return messageOf(cause instanceof AggregateError ? cause.errors[0] : cause).trim();
}

/** Sends requests to a schema registry, and retries them while the registry is down. */
export class RegistryHttp {
  readonly name: string;
  private readonly url: string;
  private readonly headers: Record<string, string> = { accept: `${MEDIA_TYPE}, application/json` };
  private readonly login: Credentials | undefined;
  /** Unlike `wasReached`, this counts only responses in this run. */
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

  /** Sends a GET, or a POST of `sent`. `read` returns undefined for a body that no registry would send. */
  request<T>(path: string, read: (body: JsonBody) => T | undefined, sent?: object): Promise<T | ErrorResponse> {
    return withRetry(this, this.context, async () => {
      const [status, body] = await this.exchange(path, sent);
      // A registry from before GUIDs does not know their path, and has no such schema either.
      if (status === 404 && path.startsWith('/schemas/guids/')) return new ErrorResponse(status, NO_SCHEMA, 'HTTP 404');
      const answer = status === 200 ? read(body) : this.errorResponseOf(status, body);
      if (answer === undefined) throw this.notARegistry(path, status);
      this.hasAnswered = true;
      return answer;
    });
  }

  private async exchange(path: string, sent: object | undefined): Promise<[number, JsonBody]> {
    const { context } = this;
    const timeout = new AbortController();
    const expire = (): void => timeout.abort();
    const afterStop = { millis: AFTER_STOP_MILLIS, expire };
    const cancelDeadlines = limitRequest(context, { millis: TIMEOUT_SECONDS * 1000, expire }, afterStop);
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
      cancelDeadlines();
    }
  }

  private errorResponseOf(status: number, { error_code: code, message }: JsonBody): ErrorResponse | undefined {
    const { login } = this;
    const said = typeof message === 'string' ? `, ${message}` : '';
    // A username without a password is an API key, and so the secret.
    const safe = login ? hideSecrets(said, login, login.password || login.username) : said;
    const text = `HTTP ${status}${printable(safe.slice(0, 1000)).replace(/\.$/, '')}`;
    if (status >= 500 || status === 408 || status === 429) throw new RetryableError(text);
    const response = new ErrorResponse(status, code, text);
    const isFromApi = status === 404 ? response.isNotFound : status >= 400 && typeof code === 'number';
    return isFromApi || response.isDenied ? response : undefined;
  }

  private notARegistry(path: string, status: number): Error {
    const cause = `its answer to ${path} (HTTP ${status}) is not that of a schema registry`;
    // A proxy gives such responses while the registry behind it restarts.
    if (this.hasAnswered) return new RetryableError(cause);
    return new MillraceError(
      'CONNECTION_FAILED',
      `${this.url} is no schema registry: ${cause}.\nCheck the URL's scheme, port and path. Redirects are not followed.`,
    );
  }
}
