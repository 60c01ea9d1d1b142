import type { Socket } from 'node:net';
import { Interrupted } from '../../base/errors.js';
import { type RemoteServer, RetryableError, type RetryContext, withRetry } from '../../base/retry.js';
import { sleep } from '../../base/rx.js';
import { Connection } from './client/connection.js';
import { brokerName, clientIdInUse, SESSION_TAKEN_OVER, VersionRefused } from './client/errors.js';
import type { Packet, ProtocolVersion } from './client/packets.js';
import { openSocket } from './client/socket.js';
import type { MqttSettings } from './options.js';
import { SkippedIds } from './skipped-ids.js';
import type { Subscriptions } from './subscriptions.js';
import { QueueWatcher, WindowWatcher } from './window.js';

// A broker of 3.1.1 hangs up without a reason when another client takes the id. This many short connections in a row,
// to a broker that is up all the time, are taken for that.
const SHORT_CONNECTION_MILLIS = 5000;
const MAX_SHORT_CONNECTIONS = 5;
const RECONNECT_MILLIS = 100;

export interface SessionListener {
  /** Gives the message's number, or undefined to leave it with the broker. */
  take(message: Packet): number | undefined;
  /** Asks for a batch: the window is full, or the session has failed. */
  onUrgent(): void;
}

/** A connection, and what has been learnt of its window. */
interface Link {
  readonly connection: Connection;
  readonly window: WindowWatcher;
  readonly queue: QueueWatcher;
  isSubscribed: boolean;
  /** Whether the broker has skipped messages. No later one is taken, so that a new connection brings all in order. */
  hasSkipped: boolean;
}

/** Stays connected to the broker, in the background, until it is closed or fails. */
export class Session {
  private link: Link | undefined;
  private version: ProtocolVersion | undefined;
  private end: { readonly error: unknown } | undefined;
  private readonly waiters: (() => void)[] = [];
  private readonly skippedIds = new SkippedIds();
  private readonly server: RemoteServer;
  private readonly running: Promise<void>;

  constructor(
    private readonly settings: MqttSettings,
    readonly subscriptions: Subscriptions,
    private readonly context: RetryContext,
    private readonly listener: SessionListener,
  ) {
    this.server = { name: brokerName(settings), wasReached: subscriptions.wasReached };
    this.running = this.stayConnected().catch((error) => {
      this.end = { error };
      this.wake();
      listener.onUrgent();
    });
  }

  /**
   * Waits until the topics are subscribed, and throws what has ended the session. It also resolves once reading is paused,
   * since the broker's answer may be behind more messages than fit in memory.
   */
  async ready(): Promise<void> {
    while (!this.end && !this.isReady) await new Promise<void>((resolve) => this.waiters.push(resolve));
    if (this.end) throw this.end.error;
  }

  /** Waits for what the broker has queued, as far as the window lets it come. Gives whether there may be more. */
  async awaitQueued(): Promise<boolean> {
    if (!this.isReady) return true;
    const link = this.link as Link;
    return (await link.queue.hasMore()) || link.hasSkipped || link.connection.isPaused || link.connection.isClosed;
  }

  pause(): void {
    this.link?.connection.pause();
    this.wake();
  }

  /** A poll has taken the messages that were waiting, so there is room for more. */
  onPoll(): void {
    this.link?.window.onPoll();
    this.link?.connection.resume();
  }

  /** Acknowledges the messages with numbers below `end`. The broker sends those of an earlier connection again. */
  acknowledge(end: number): void {
    const { link } = this;
    if (!link) return;
    if (this.context.follows) link.window.observe(() => link.connection.acknowledge(end));
    else link.connection.acknowledge(end);
    closeIfSpent(link);
  }

  /** The query has been told to stop by now, or the session has failed, so no new connection follows. */
  async close(): Promise<void> {
    await this.link?.connection.close();
    await this.running;
    await this.subscriptions.flush();
  }

  private get isReady(): boolean {
    const { link } = this;
    return link !== undefined && !link.connection.isClosed && (link.isSubscribed || link.connection.isPaused);
  }

  private async stayConnected(): Promise<never> {
    const { settings, context } = this;
    const { clientId } = this.subscriptions;
    for (let short = 0; ; ) {
      const link = await withRetry(this.server, context, (isRetry) => {
        if (isRetry) short = 0;
        return this.connect();
      });
      const { connection } = link;
      const since = context.scheduler.now();
      await connection.closed;
      this.checkNotTakenOver(connection);
      if (!(connection.cause instanceof RetryableError)) throw connection.cause;
      short = context.scheduler.now() - since < SHORT_CONNECTION_MILLIS && !link.hasSkipped ? short + 1 : 0;
      if (short === MAX_SHORT_CONNECTIONS)
        throw clientIdInUse(settings, clientId, `has closed ${short} connections in a row, each within seconds`);
      if (!context.stopping.aborted) await sleep(RECONNECT_MILLIS, context.scheduler);
    }
  }

  private async connect(): Promise<Link> {
    try {
      return await this.connectAs(this.version ?? 5);
    } catch (error) {
      if (!(error instanceof VersionRefused)) throw error;
      this.subscriptions.onRefused();
      // A proxy in front of a broker that is down hangs up too, which must not change a version that has worked.
      if (this.version !== undefined) throw error;
      return this.connectAs(4);
    }
  }

  private async connectAs(version: ProtocolVersion): Promise<Link> {
    const { subscriptions } = this;
    this.checkNotStopped();
    const socket = await openSocket(this.settings, this.context);
    try {
      await subscriptions.claim();
      this.checkNotStopped();
      const link = this.startLink(socket, version);
      const { connection } = link;
      try {
        const answer = await connection.accepted;
        this.version = version;
        await subscriptions.update(connection, answer);
      } finally {
        this.checkNotTakenOver(connection);
      }
      link.isSubscribed = true;
      this.wake();
      return link;
    } catch (error) {
      socket.destroy();
      throw error;
    }
  }

  private startLink(socket: Socket, version: ProtocolVersion): Link {
    const { settings, context, listener } = this;
    const { clientId, isDurable } = this.subscriptions;
    const connection: Connection = new Connection(socket, settings, { clientId, version, isDurable }, context, {
      take: (message) => (message.qos > 0 && this.followsSkip(link, message.id) ? undefined : listener.take(message)),
      onOwed: () => window.onArrival(),
    });
    const window = new WindowWatcher(connection, context.scheduler, () => listener.onUrgent());
    void connection.closed.then(() => window.stop());
    const queue = new QueueWatcher(connection, context.scheduler);
    const link: Link = { connection, window, queue, isSubscribed: false, hasSkipped: false };
    this.skippedIds.onConnect();
    this.link = link;
    return link;
  }

  private followsSkip(link: Link, id: number): boolean {
    if (link.hasSkipped || !link.connection.login.isDurable || !this.skippedIds.skipsTo(id)) return link.hasSkipped;
    link.hasSkipped = true;
    this.context.warn(
      `skipped ${this.server.name}`,
      `${this.server.name} has skipped messages, as it does when its queue is full. The query connects again for those that it still has. Raise the limit of the queue: in mosquitto, "max_queued_messages".`,
    );
    closeIfSpent(link);
    this.listener.onUrgent();
    return true;
  }

  private checkNotTakenOver({ disconnectCode, login }: Connection): void {
    if (disconnectCode === SESSION_TAKEN_OVER) throw clientIdInUse(this.settings, login.clientId);
  }

  private checkNotStopped(): void {
    if (!this.context.stopping.aborted) return;
    const broker = `the MQTT broker at ${this.settings.address}`;
    throw new Interrupted(`The query was stopped while ${broker} was away. The next run goes on from there.`);
  }

  private wake(): void {
    for (const resolve of this.waiters.splice(0)) resolve();
  }
}

/** Waits for the last acknowledgement, or the messages before the skip would come twice. */
function closeIfSpent({ connection, hasSkipped }: Link): void {
  if (hasSkipped && connection.unacknowledged === 0) void connection.close();
}
