import { connect } from 'node:net';
import { addAbortSignal, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import type { ClickHouseClient } from '@clickhouse/client';
import { hasCode, Interrupted, messageOf } from '../../base/errors.js';
import { limitRequest, RetryableError, type RetryContext, withRetry } from '../../base/retry.js';
import { explainResponse, InDoubtError, RefusedQueryError, sanitize } from './errors.js';
import type { Login } from './options.js';

export type Settings = Readonly<Record<string, string>>;

/** How long a response may take. `first` holds until the server has been reached once. */
const MILLIS = { first: 5000, connect: 2000, lookUp: 30_000, insert: 300_000, afterStop: 5000 };

/** Whether anything listens at an address. A sleeping cloud service does, and holds requests until it wakes. */
function acceptsConnections(origin: string): Promise<boolean> {
  const { hostname, port, protocol } = new URL(origin);
  const host = hostname.replace(/^\[|\]$/g, '');
  const socket = connect({ host, port: Number(port || (protocol === 'https:' ? 443 : 80)), timeout: MILLIS.connect });
  return new Promise<boolean>((resolve) => {
    socket.on('connect', () => resolve(true));
    for (const event of ['timeout', 'error']) socket.on(event, () => resolve(false));
  }).finally(() => socket.destroy());
}

/** Wraps the official client, with retries while the server is down, and with errors that hold no secret. */
export class ClickHouseServer {
  readonly name: string;

  static async connect(login: Login, context: RetryContext, wasReached: boolean): Promise<ClickHouseServer> {
    const { createClient, ClickHouseLogLevel } = await import('@clickhouse/client');
    const client = createClient({
      url: login.origin,
      username: login.username,
      password: login.password,
      application: 'millrace',
      request_timeout: MILLIS.insert,
      // A body that a crash cut short cannot be unpacked, so half a block never takes the token of the whole.
      compression: { request: { codec: 'gzip', level: 1 } },
      log: { level: ClickHouseLogLevel.OFF },
    });
    return new ClickHouseServer(client, login, context, wasReached);
  }

  private constructor(
    private readonly client: ClickHouseClient,
    private readonly login: Login,
    private readonly context: RetryContext,
    public wasReached: boolean,
  ) {
    this.name = `ClickHouse at ${login.origin}`;
  }

  select<Row>(query: string, settings: Settings = {}): Promise<Row[]> {
    return withRetry(this, this.context, async () => {
      const answer = await this.send({ query: `${query} FORMAT JSON` }, settings);
      try {
        const { data } = JSON.parse(answer);
        if (Array.isArray(data)) return data;
      } catch {
        // The response is not JSON. It may be a proxy's web page.
      }
      throw explainResponse(200, answer, this.name, this.login);
    });
  }

  /** Undefined if the server is too old for the query, or the user may not run it. */
  async selectIfAllowed<Row>(query: string, settings?: Settings): Promise<Row[] | undefined> {
    try {
      return await this.select(query, settings);
    } catch (error) {
      if (error instanceof RefusedQueryError || hasCode(error, 'ACCESS_DENIED')) return undefined;
      throw error;
    }
  }

  /**
   * Resolves once the rows are in the table. They may be sent more than once. `confirm` is called before each attempt,
   * and is told whether an earlier attempt may have written them.
   */
  insert(
    query: string,
    rows: Buffer,
    settings: Settings,
    confirm: (isInDoubt: boolean) => Promise<void>,
  ): Promise<void> {
    let isInDoubt = false;
    return withRetry(this, this.context, async () => {
      await confirm(isInDoubt);
      try {
        const answer = await this.send({ query, values: Readable.from([rows], { objectMode: false }) }, settings);
        // A successful insert has an empty response. A proxy's page confirms nothing, whatever its status.
        if (answer.trim() !== '') throw explainResponse(200, answer, this.name, this.login);
      } catch (error) {
        isInDoubt ||= error instanceof InDoubtError;
        throw error;
      }
    });
  }

  close(): Promise<void> {
    return this.client.close();
  }

  private async send(request: { query: string; values?: Readable }, settings: Settings): Promise<string> {
    const { login, name } = this;
    const millis = request.values ? MILLIS.insert : this.wasReached ? MILLIS.lookUp : MILLIS.first;
    const aborter = new AbortController();
    const timeOut = (): void => aborter.abort(new InDoubtError(`no answer in ${millis / 1000} s`));
    const abandon = (): void =>
      aborter.abort(
        new Interrupted(`The query was stopped while ${name} gave no answer. The next run goes on from there.`),
      );
    const afterStop = { millis: MILLIS.afterStop, expire: abandon };
    const cancelDeadlines = limitRequest(this.context, { millis, expire: timeOut }, afterStop);
    let status: number;
    let answer: string;
    try {
      // The client's own errors lack the HTTP status, and an older server's error code.
      const { stream, http_status_code = 200 } = await this.client.exec({
        ...request,
        clickhouse_settings: { ...settings, wait_end_of_query: 1 },
        abort_signal: aborter.signal,
        ignore_error_response: true,
      });
      status = http_status_code;
      answer = await text(addAbortSignal(aborter.signal, stream));
    } catch (error) {
      const { aborted, reason } = aborter.signal;
      if (reason instanceof InDoubtError) this.wasReached ||= await acceptsConnections(login.origin);
      if (aborted) throw reason;
      // The client's error is never kept as a cause: it may hold the request.
      const code = error instanceof Error && 'code' in error ? String(error.code) : '';
      const cause = sanitize(messageOf(error) || code || 'an empty answer', login);
      throw code === 'ECONNREFUSED' ? new RetryableError(cause) : new InDoubtError(cause);
    } finally {
      cancelDeadlines();
    }
    if (status >= 300) throw explainResponse(status, answer, name, login);
    return answer;
  }
}
