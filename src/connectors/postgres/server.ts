import { Interrupted } from '../../base/errors.js';
import { limitRequest, type RetryContext, withRetry } from '../../base/retry.js';
import { classifyLogin, lacksTls, sqlStateOf } from './errors.js';
import type { Login } from './login.js';
import { Session } from './session.js';
import { literal } from './sql.js';

/** How long an answer may take. `first` holds until the server has been reached once. */
const MILLIS = { first: 8000, connect: 30_000, lookUp: 60_000, write: 3_600_000, afterStop: 5000 };

/** Settings last only for a transaction, since a pooler may give the next one another connection. */
export const BEGIN = [
  'BEGIN ISOLATION LEVEL READ COMMITTED',
  // A batch that the user's limit cancels would be cancelled on every retry.
  'SET LOCAL statement_timeout = 0',
  // A wait for a lock then shows as a warning, and a waiting ALTER TABLE does not hold up the table's readers for long.
  "SET LOCAL lock_timeout = '5s'",
  "SET LOCAL idle_in_transaction_session_timeout = '60s'",
  'SET LOCAL jit = off',
  // The staged rows are removed after the commit, so it has to be on the server's disk.
  "SELECT set_config('synchronous_commit', 'local', true) WHERE current_setting('synchronous_commit') = 'off'",
].join(';\n');

/** Keeps one session open, and repeats work on a new one while the server is away. */
export class PostgresServer {
  readonly name: string;
  private session: Session | undefined;

  /** `applicationName` is the same for every owner of one sink. */
  constructor(
    private readonly login: Login,
    private readonly applicationName: string,
    private readonly context: RetryContext,
    public wasReached: boolean,
  ) {
    this.name = `PostgreSQL at ${login.address}`;
  }

  lookUp<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.retrying(MILLIS.lookUp, work);
  }

  /** `work` may run again after it has committed, if the answer was lost. */
  write<T>(work: (session: Session) => Promise<T>): Promise<T> {
    return this.retrying(MILLIS.write, work);
  }

  /**
   * Ends the open transactions of this sink's earlier owners. No timeout of the server ends one that is paused inside
   * COPY, or whose machine lost power there. It holds up no batch, but it would hold up ALTER TABLE and VACUUM.
   */
  async endEarlierOwners(): Promise<void> {
    await this.lookUp((session) =>
      session.run(`DO $$ BEGIN
        PERFORM pg_terminate_backend(pid) FROM pg_stat_activity
        WHERE application_name = ${literal(this.applicationName)} AND usename = current_user
          AND datname = current_database() AND xact_start IS NOT NULL AND pid <> pg_backend_pid();
      EXCEPTION WHEN insufficient_privilege THEN NULL;
      END $$`),
    );
  }

  close(): void {
    this.session?.close();
    this.session = undefined;
  }

  private retrying<T>(millis: number, work: (session: Session) => Promise<T>): Promise<T> {
    return withRetry(this, this.context, async () => {
      const session = this.session?.isLost === false ? this.session : await this.connect(this.login.tls());
      this.session = session;
      try {
        return await this.within(millis, session, () => work(session));
      } catch (error) {
        // The session may be inside a transaction, or inside COPY.
        session.destroy(error);
        throw error;
      }
    });
  }

  private async connect(ssl: ReturnType<Login['tls']>): Promise<Session> {
    const session = new Session(this.login, ssl, this.applicationName);
    try {
      await this.within(this.wasReached ? MILLIS.connect : MILLIS.first, session, () => session.connect());
      this.wasReached = true;
      return session;
    } catch (error) {
      session.destroy(error);
      if (ssl && this.login.isTlsOptional && lacksTls(error)) return this.connect(false);
      // A server that is starting up or is full has the right address.
      this.wasReached ||= sqlStateOf(error) !== undefined;
      throw classifyLogin(error, this.name);
    }
  }

  private within<T>(millis: number, session: Session, work: () => Promise<T>): Promise<T> {
    const stopped = `The query was stopped while ${this.name} gave no answer. The next run goes on from there.`;
    const cancelDeadlines = limitRequest(
      this.context,
      { millis, expire: () => session.destroy(new Error(`no answer in ${millis / 1000} s`)) },
      { millis: MILLIS.afterStop, expire: () => session.destroy(new Interrupted(stopped)) },
    );
    return work().finally(cancelDeadlines);
  }
}
