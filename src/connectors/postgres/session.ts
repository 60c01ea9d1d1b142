import { Socket } from 'node:net';
import type * as Pg from 'pg';
import type * as CopyStreams from 'pg-copy-streams';
import { errorWithRemedy } from '../../base/errors.js';
import { lazyModule, requireOptional } from '../../base/lazy.js';
import { classify } from './errors.js';
import type { Login } from './login.js';

const copyStreams = lazyModule<typeof CopyStreams>('pg-copy-streams');

const COPY_HEADER = Buffer.from('PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0', 'latin1');
const COPY_TRAILER = Buffer.from([0xff, 0xff]);
/** An application may have given pg other parsers, for all its clients. */
const AS_TEXT = { getTypeParser: () => (text: string) => text } as Pg.CustomTypesConfig;

/** One connection. Apart from `connect`, its methods throw what `classify` gives. */
export class Session {
  private readonly client: Pg.Client;
  private readonly socket = new Socket();
  private readonly waiting = new Set<(cause: unknown) => void>();
  private failure: unknown;

  constructor(login: Login, ssl: ReturnType<Login['tls']>, applicationName: string) {
    const { Client } = requireOptional<typeof Pg>('pg', 'toPostgres');
    const { host, port, database, user } = login;
    const password = (): string => {
      const given = login.password();
      if (given !== undefined) return given;
      throw errorWithRemedy('ACCESS_DENIED', `PostgreSQL at ${login.address} asks for a password`, 'Set PGPASSWORD.');
    };
    this.client = new Client({
      ...{ host, port, database, user, password, ssl },
      application_name: applicationName,
      enableChannelBinding: true,
      keepAlive: true,
      keepAliveInitialDelayMillis: 30_000,
      types: AS_TEXT,
      stream: () => this.socket,
    });
    this.client.on('error', (error) => this.destroy(error));
  }

  get isLost(): boolean {
    return this.failure !== undefined;
  }

  async connect(): Promise<void> {
    await this.whileOpen(() => this.client.connect());
  }

  /** Sends statements as one message, so the server runs them all without waiting for this process. Gives the last one's first value. */
  async run(...statements: readonly string[]): Promise<string | undefined> {
    const query = { text: statements.join(';\n'), rowMode: 'array' } as const;
    const results = await this.classified(() => this.client.query<[string | null]>(query));
    return [results].flat().at(-1)?.rows[0]?.[0] ?? undefined;
  }

  /** Like `run`, for a last statement that gives JSON. */
  async read<Value>(...statements: readonly string[]): Promise<Value | undefined> {
    const text = await this.run(...statements);
    return text === undefined ? undefined : JSON.parse(text);
  }

  /** `target` is a table and its columns, and `blocks` hold tuples in the binary format. */
  async copy(target: string, blocks: AsyncIterable<Uint8Array>): Promise<void> {
    const stream = this.client.query(copyStreams().from(`COPY ${target} FROM STDIN (FORMAT binary)`));
    // After an error the stream calls nothing back, and throws if it is written to or destroyed.
    let failure: unknown;
    let rejectCall: ((error: unknown) => void) | undefined;
    stream.on('error', (error) => {
      failure ??= error;
      rejectCall?.(error);
    });
    const call = (start: (done: () => void) => void): Promise<void> =>
      this.classified(
        () =>
          new Promise((resolve, reject) => {
            rejectCall = reject;
            if (failure) reject(failure);
            else start(resolve);
          }),
      );
    await call((done) => stream.write(COPY_HEADER, done));
    for await (const block of blocks) await call((done) => stream.write(block, done));
    await call((done) => stream.end(COPY_TRAILER, done));
  }

  /** Ends the connection at once, which rolls its transaction back. Calls that wait fail with `cause`. */
  destroy(cause: unknown): void {
    this.failure ??= cause;
    for (const reject of this.waiting) reject(this.failure);
    this.socket.destroy();
  }

  /** Says goodbye, which spares the server's log a complaint, but waits for no answer. */
  close(): void {
    if (!this.isLost) this.client.end().catch(() => undefined);
    setImmediate(() => this.socket.destroy());
  }

  private whileOpen<T>(start: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.isLost) return reject(this.failure);
      this.waiting.add(reject);
      start()
        .then(resolve, reject)
        .finally(() => this.waiting.delete(reject));
    });
  }

  private classified<T>(start: () => Promise<T>): Promise<T> {
    return this.whileOpen(start).catch((error) => Promise.reject(classify(error)));
  }
}
