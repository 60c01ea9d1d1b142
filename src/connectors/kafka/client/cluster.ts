import { setMaxListeners } from 'node:events';
import { Interrupted, MillraceError } from '../../../base/errors.js';
import { type RemoteServer, RetryableError, type RetryContext, withRetry } from '../../../base/retry.js';
import { type Address, Connection } from './connection.js';
import { FatalBrokerError, NoResponseError, RetryableBrokerError } from './errors.js';
import { addressesOf, type ClientOptions } from './options.js';
import { isTooOld } from './read-requests.js';

export const GROUP_COORDINATOR = 0;
export const TRANSACTION_COORDINATOR = 1;

/** The ACL that a group or a transactional id needs. */
export function aclFor(id: string, coordinatorType: number): string {
  return coordinatorType === GROUP_COORDINATOR ? `Read on the group ${id}` : `Write on the transactional id ${id}`;
}

/** The connections to a cluster's brokers, and the retries of requests to them. */
export class Cluster {
  /** The brokers as the user gave them. */
  readonly name: string;
  /** Rises with each failed attempt, which makes the cached metadata of topics stale. */
  failureCount = 0;
  /** The brokers that the cluster's metadata has named. */
  discoveredBrokers: readonly Address[] = [];
  private readonly server: RemoteServer;
  private readonly connections = new Map<string, Connection>();
  private isClosed = false;

  /** `reachedAt` is the `name` under which an earlier run reached the cluster, or true if this run has. */
  constructor(
    private readonly options: ClientOptions,
    readonly context: RetryContext,
    private readonly failureCode: 'SOURCE_FAILED' | 'SINK_FAILED',
    reachedAt: string | true | undefined,
  ) {
    this.name = addressesOf(options.brokers).map(addressText).join();
    // Each partition's request listens for a stop, and Node would take more than ten for a leak.
    setMaxListeners(0, context.stopping);
    this.server = { name: `Kafka at ${this.name}`, wasReached: reachedAt === true || reachedAt === this.name };
  }

  /** How much longer a quota holds requests back. */
  get throttledMillis(): number {
    return Math.max(0, ...Array.from(this.connections.values(), ({ throttledMillis }) => throttledMillis));
  }

  /** Repeats `attempt` for as long as the cluster is down or busy. */
  async withRetry<T>(attempt: () => Promise<T>): Promise<T> {
    try {
      return await withRetry(this.server, this.context, () =>
        attempt().catch((error) => {
          this.failureCount++;
          if (error instanceof RetryableBrokerError) this.server.wasReached = true;
          throw this.withAdvice(error);
        }),
      );
    } catch (error) {
      if (!(error instanceof FatalBrokerError)) throw error;
      throw new MillraceError(
        this.failureCode,
        `Kafka at ${this.name} refused a request about ${this.options.topic}, with error ${error.code}: ${error.message}.\nMend that and run again: nothing committed is lost.`,
      );
    }
  }

  async connect(address: Address): Promise<Connection> {
    if (this.isClosed) throw new Interrupted('The query was stopped.');
    const key = addressText(address);
    const open = this.connections.get(key);
    const connection = open && !open.isDead ? open : new Connection(address, this.options, this.context);
    this.connections.set(key, connection);
    await connection.ready;
    if (isTooOld(connection))
      throw new MillraceError(
        'CONNECTION_FAILED',
        `Kafka at ${connection.name} is older than 0.11, and millrace needs the transactions that came with that version. Upgrade it.`,
      );
    return connection;
  }

  /** For a request that every broker can answer. Connected brokers are tried first. */
  async anyBroker(): Promise<Connection> {
    const all = [...addressesOf(this.options.brokers), ...this.discoveredBrokers];
    const byKey = new Map(all.map((address) => [addressText(address), address]));
    const isUp = (key: string): number => Number(this.connections.get(key)?.isDead === false);
    let first: unknown;
    for (const [, address] of [...byKey].sort(([a], [b]) => isUp(b) - isUp(a))) {
      try {
        return await this.connect(address);
      } catch (error) {
        if (!(error instanceof RetryableError)) throw error;
        first ??= error;
      }
    }
    throw first;
  }

  /** The coordinator of a group or a transactional id. */
  async coordinator(groupId: string, coordinatorType: number): Promise<Connection> {
    const { coordinator } = await (await this.anyBroker()).call(
      (broker) => broker.findGroupCoordinator({ groupId, coordinatorType }),
      { acl: aclFor(groupId, coordinatorType) },
    );
    return this.connect(coordinator);
  }

  close(): void {
    this.isClosed = true;
    for (const connection of this.connections.values()) connection.close();
  }

  /** A broker gives no reason when it hangs up on a client that lacks TLS or a login, so this adds the likely one. */
  private withAdvice(error: unknown): unknown {
    const { ssl, sasl } = this.options;
    if (this.server.wasReached || !(error instanceof NoResponseError)) return error;
    const tls = ssl ? 'not take TLS on this port' : 'want TLS (ssl, MILLRACE_KAFKA_SSL)';
    const login = sasl ? '' : `${ssl ? ', or want' : ' or'} a login (sasl, MILLRACE_KAFKA_USERNAME)`;
    return new RetryableError(`${error.message}. It may ${tls}${login}`);
  }
}

function addressText({ host, port }: Address): string {
  return `${host}:${port}`;
}
