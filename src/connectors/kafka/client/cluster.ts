import { setMaxListeners } from 'node:events';
import { Interrupted, MillraceError } from '../../../base/errors.js';
import { type RemoteServer, RetryableError, type RetryContext, withRetry } from '../../../base/retry.js';
import { type Address, Connection } from './connection.js';
import { FatalBrokerError, RetryableBrokerError } from './errors.js';
import { addressesOf, type ClientOptions } from './options.js';
import { isTooOld } from './read-requests.js';

export const GROUP_COORDINATOR = 0;
export const TRANSACTION_COORDINATOR = 1;

/** The right that it takes to use a group or a transactional id. */
export function aclFor(id: string, coordinatorType: number): string {
  return coordinatorType === GROUP_COORDINATOR ? `Read on the group ${id}` : `Write on the transactional id ${id}`;
}

/** The connections to a cluster's brokers, and the retries of requests to them. */
export class Cluster {
  /** The brokers as the user gave them. */
  readonly name: string;
  /** Rises with each failure, after which what was known of leaders may be wrong. */
  failureCount = 0;
  /** Those that the cluster has named, besides the user's. */
  discoveredBrokers: readonly Address[] = [];
  private readonly server: RemoteServer;
  private readonly failureCode: 'SOURCE_FAILED' | 'SINK_FAILED';
  private readonly connections = new Map<string, Connection>();
  private isClosed = false;

  /** `known` is the `name` of the cluster that an earlier run reached, or true if this one has. */
  constructor(
    private readonly options: ClientOptions,
    readonly context: RetryContext,
    role: 'source' | 'sink',
    known: string | true | undefined,
  ) {
    this.name = addressesOf(options.brokers)
      .map(({ host, port }) => `${host}:${port}`)
      .join();
    // Each partition's request listens for a stop, and Node would take more than ten for a leak.
    setMaxListeners(0, context.stopping);
    this.server = { name: `Kafka at ${this.name}`, wasReached: known === true || known === this.name };
    this.failureCode = role === 'source' ? 'SOURCE_FAILED' : 'SINK_FAILED';
  }

  /** How much longer a quota holds requests back. */
  get throttledMillis(): number {
    return Math.max(0, ...Array.from(this.connections.values(), ({ throttledMillis }) => throttledMillis));
  }

  /** Repeats `attempt` for as long as the cluster is away or busy. */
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
    const key = `${address.host} ${address.port}`;
    const known = this.connections.get(key);
    const connection = known && !known.isDead ? known : new Connection(address, this.options, this.context);
    this.connections.set(key, connection);
    await connection.ready;
    if (isTooOld(connection))
      throw new MillraceError(
        'CONNECTION_FAILED',
        `Kafka at ${connection.name} is older than 0.11, and millrace needs the transactions that came with that version. Upgrade it.`,
      );
    return connection;
  }

  /** For a question that every broker can answer. One that is connected is asked first. */
  async anyBroker(): Promise<Connection> {
    const isUp = ({ host, port }: Address): number => Number(this.connections.get(`${host} ${port}`)?.isDead === false);
    const addresses = [...addressesOf(this.options.brokers), ...this.discoveredBrokers].sort(
      (a, b) => isUp(b) - isUp(a),
    );
    let first: unknown;
    for (const address of new Map(addresses.map((each) => [`${each.host} ${each.port}`, each])).values()) {
      try {
        return await this.connect(address);
      } catch (error) {
        if (!(error instanceof RetryableError)) throw error;
        first ??= error;
      }
    }
    throw first;
  }

  /** The broker that looks after a group or a transactional id. */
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

  /** A broker hangs up on a client that speaks in the wrong way, and says nothing. */
  private withAdvice(error: unknown): unknown {
    const { ssl, sasl } = this.options;
    if (
      this.server.wasReached ||
      !(error instanceof RetryableError) ||
      !/closed|RESET|disconnected|not answer/.test(error.message)
    )
      return error;
    const needs = [!ssl && 'TLS (ssl, MILLRACE_KAFKA_SSL)', !sasl && 'a login (sasl, MILLRACE_KAFKA_USERNAME)'].filter(
      Boolean,
    );
    return new RetryableError(
      `${error.message}. It may ${ssl ? 'not take TLS on this port' : ''}${ssl && needs.length > 0 ? ', or ' : ''}${needs.length > 0 ? `want ${needs.join(' or ')}` : ''}`,
    );
  }
}
