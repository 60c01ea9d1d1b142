import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import type { ClickHouseClient } from '@clickhouse/client';
import { Interrupted, MillraceError, messageOf } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { limitRequest, Patience, type PatienceContext, Transient } from '../patience.js';
import type { Login } from './options.js';

/** The server understood, and said no. Its message is the server's, with no secret in it. */
export class Refusal extends Error {}

export type Settings = Readonly<Record<string, string>>;

/** How long an answer may take. */
const MILLIS = { stranger: 5000, lookUp: 30_000, insert: 300_000, afterStop: 5000 };
const MAX_WORDS = 1000;

/** An unknown user, a wrong or missing password, a host that is not let in, a read-only user, a missing grant. */
const DENIED = new Set([164, 192, 193, 194, 195, 497, 516]);
/** Timeouts, quotas, overload, a full disk, a shutdown, and replicas or a Keeper that are away. */
const PASSING = new Set([
  159, 201, 202, 203, 209, 210, 225, 236, 242, 243, 279, 285, 286, 319, 394, 439, 473, 667, 745, 999,
]);
const [MEMORY_LIMIT_EXCEEDED, TOO_MANY_PARTS] = [241, 252];

function mayPass(code: number, words: string): boolean {
  // Each of these two codes also has a cause that lies in the insert itself, and so would come again.
  if (code === TOO_MANY_PARTS) return !/too many partitions/i.test(words);
  if (code === MEMORY_LIMIT_EXCEEDED) return /\btotal\b|for user/i.test(words);
  return PASSING.has(code);
}

/** The official client, with patience for a server that is away, and errors that hold no secret. */
export class Server {
  /** For messages. */
  readonly name: string;
  private readonly client: ClickHouseClient;
  private readonly login: Login;
  private readonly context: PatienceContext;
  private readonly patience: Patience;

  static async connect(login: Login, context: PatienceContext, isKnown: boolean): Promise<Server> {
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
    return new Server(client, login, context, isKnown);
  }

  private constructor(client: ClickHouseClient, login: Login, context: PatienceContext, isKnown: boolean) {
    this.name = `ClickHouse at ${login.origin}`;
    this.client = client;
    this.login = login;
    this.context = context;
    this.patience = new Patience(this.name, context, isKnown);
  }

  select<Row>(query: string, query_params: Record<string, string> = {}): Promise<Row[]> {
    return this.ask(this.patience.isKnown ? MILLIS.lookUp : MILLIS.stranger, async (abort_signal) => {
      const result = await this.client.query({ query, query_params, format: 'JSON', abort_signal });
      const { data } = await result.json<Row>();
      if (!Array.isArray(data)) throw new SyntaxError();
      return data;
    });
  }

  /** Resolves once the rows are in the table. It may send them more than once, each time after `confirm`. */
  insert(query: string, rows: Buffer, settings: Settings, confirm: () => Promise<void>): Promise<void> {
    const send = async (abort_signal: AbortSignal): Promise<void> => {
      const values = Readable.from([rows], { objectMode: false });
      const clickhouse_settings = { ...settings, wait_end_of_query: 1 as const };
      const { stream } = await this.client.exec({ query, values, clickhouse_settings, abort_signal });
      // ClickHouse says nothing of an insert that worked. A proxy's page is no receipt, whatever its status.
      if ((await text(stream)).trim() !== '') throw new SyntaxError();
    };
    return this.ask(MILLIS.insert, send, confirm);
  }

  close(): Promise<void> {
    return this.client.close();
  }

  private ask<T>(
    millis: number,
    request: (signal: AbortSignal) => Promise<T>,
    before?: () => Promise<void>,
  ): Promise<T> {
    return this.patience.run(async () => {
      await before?.();
      const ending = new AbortController();
      const timeOut = (): void => ending.abort(new Transient(`no answer in ${millis / 1000} s`));
      const abandon = (): void =>
        ending.abort(
          new Interrupted(`The query was stopped while ${this.name} gave no answer. The next run goes on from there.`),
        );
      const lift = limitRequest(this.context, { millis, pass: timeOut }, { millis: MILLIS.afterStop, pass: abandon });
      try {
        return await request(ending.signal);
      } catch (error) {
        throw ending.signal.aborted ? ending.signal.reason : this.explain(error);
      } finally {
        lift();
      }
    });
  }

  /** The client's error is never kept as a cause: it may hold the request. */
  private explain(error: unknown): Error {
    if (error instanceof SyntaxError) return new Transient("what answers there is not ClickHouse's HTTP interface");
    const code = error instanceof Error && 'code' in error ? String(error.code) : '';
    const words = this.withoutSecrets(messageOf(error) || code || 'an empty answer');
    if (!/^\d+$/.test(code) || mayPass(Number(code), words)) return new Transient(words);
    if (!DENIED.has(Number(code))) return new Refusal(`${words} (code ${code})`);
    return new MillraceError(
      'ACCESS_DENIED',
      `${this.name} refuses the user ${quote(this.login.username)}: ${words}.\n` +
        'Check the username and the password, and that the user may insert into the table. Nothing committed is lost.',
    );
  }

  /** A proxy's error may repeat the request's headers. */
  private withoutSecrets(message: string): string {
    const { username, password } = this.login;
    const secrets = password ? [Buffer.from(`${username}:${password}`).toString('base64'), password] : [];
    const safe = secrets.reduce((rest, secret) => rest.replaceAll(secret, '***'), message);
    return safe
      .replace(/\s+/g, ' ')
      .slice(0, MAX_WORDS)
      .replace(/[. ]+$/, '')
      .trim();
  }
}
