import { randomBytes } from 'node:crypto';
import type { IConnackPacket } from 'mqtt';
import { listOf, quote } from '../../base/text.js';
import type { SessionStore, SourceContext } from '../../contracts/source.js';
import type { Connection } from './client/connection.js';
import { brokerName, subscriptionRefused } from './client/errors.js';
import { isShared } from './filters.js';
import type { MqttSettings } from './options.js';

const SHORT_EXPIRY_SECONDS = 86_400;
const FIRST_REFUSAL = 0x80;

/** What the checkpoint knows of the session at the broker. The names of the members are part of the stored format. */
type StoredSession = {
  readonly clientId: string;
  /** The address at which the session has its subscriptions. Absent until it has them, and once it is lost. */
  readonly broker?: string;
  /** The filters that the session may have, and those that it is known to have. */
  readonly filters: readonly string[];
  readonly confirmed: readonly string[];
  /** How often messages may have been lost, and the last reason. A batch records each new count as a gap. */
  readonly gaps: number;
  readonly gap?: string;
  /** Set while retained messages of QoS 0 have come and are not in the checkpoint. The next run asks for them again. */
  readonly lacksRetained?: true;
};

type Context = Pick<SourceContext, 'label' | 'warn'>;

/** Brings the session at the broker in line with the job's topics, and keeps the checkpoint's record of it. */
export class Subscriptions {
  readonly clientId: string;
  /** Without a checkpoint nobody would come back for a session, so none is left behind. */
  readonly isDurable: boolean;
  private session: StoredSession;
  /** What the session was known to have before the connection that is being made. */
  private known: readonly string[];
  private isClaimed = false;
  /** Whether an earlier run has lost retained messages, which this one has yet to ask for. */
  private wantsRetained: boolean;
  private lacksRetained: boolean;
  private saving: Promise<void> = Promise.resolve();

  static async open(settings: MqttSettings, context: Context, store: SessionStore): Promise<Subscriptions> {
    return new Subscriptions(settings, context, store, (await store.read()) as StoredSession | undefined);
  }

  private constructor(
    private readonly settings: MqttSettings,
    private readonly context: Context,
    private readonly store: SessionStore,
    stored: StoredSession | undefined,
  ) {
    const { clientId: given } = settings;
    // Every broker takes an id of 23 letters and digits.
    const unique = randomBytes(8).toString('hex').slice(1);
    this.isDurable = context.label !== undefined;
    // A clean start under the given id would wipe out the session of a job that does have a checkpoint.
    const chosen = given !== undefined && !this.isDurable ? `${given}-${unique}` : given;
    this.clientId = chosen ?? stored?.clientId ?? `millrace${unique}`;
    this.session = stored ?? { clientId: this.clientId, filters: [], confirmed: [], gaps: 0 };
    this.known = this.session.confirmed;
    this.lacksRetained = this.session.lacksRetained === true;
    this.wantsRetained = this.lacksRetained;
  }

  get gaps(): Pick<StoredSession, 'gaps' | 'gap'> {
    return this.session;
  }

  /** Whether a session was ever made at this address. */
  get wasReached(): boolean {
    return this.session.broker === this.settings.address;
  }

  /**
   * Comes before each CONNECT. It stores the client id before the broker learns it. It also fails for a process whose
   * checkpoint has a new owner, which would otherwise take the session back. And a CONNECT can start an empty session,
   * so after a crash no subscription counts as confirmed.
   */
  async claim(): Promise<void> {
    await this.save({ filters: [...new Set([...this.session.filters, ...this.settings.filters])], confirmed: [] });
    // An earlier attempt may have started that empty session.
    if (this.isClaimed) this.known = [];
    this.isClaimed = true;
  }

  /** The broker has refused the CONNECT, which has then left the session as it was. */
  onRefused(): void {
    this.isClaimed = false;
  }

  /** Nothing waits for this write. If it fails, so does the next `claim`. */
  setLacksRetained(lacks: boolean): void {
    if (lacks === this.lacksRetained || (!lacks && this.wantsRetained)) return;
    this.lacksRetained = lacks;
    this.save({}).catch(() => undefined);
  }

  async flush(): Promise<void> {
    await this.saving.catch(() => undefined);
  }

  /** Subscribes before it unsubscribes, so that a topic which both an old and a new filter match has no gap. */
  async update(connection: Connection, { sessionPresent, properties }: IConnackPacket): Promise<void> {
    const { settings, clientId } = this;
    const { filters, address } = settings;
    await this.noteLoss(sessionPresent);
    this.warnOfSettings(properties?.sessionExpiryInterval);
    // Under 3.1.1, a subscription that is repeated brings the retained messages again.
    const isKept = sessionPresent && connection.login.version === 4 && clientId === this.session.clientId;
    const wanted = filters.filter((filter) => this.wantsRetained || !(isKept && this.known.includes(filter)));
    const codes = wanted.length > 0 ? await connection.subscribe(wanted, this.wantsRetained) : [];
    this.wantsRetained = false;
    for (const [i, code] of codes.entries()) this.checkGrant(wanted[i], code);
    const gone = sessionPresent ? this.session.filters.filter((filter) => !filters.includes(filter)) : [];
    const kept = gone.length === 0 || (await connection.unsubscribe(gone)) ? [] : gone;
    if (kept.length > 0)
      this.context.warn(
        `unsubscribe ${clientId}`,
        `${brokerName(settings)} refused to end the subscription to ${listOf(kept)}, so those messages still come.`,
      );
    await this.save({ clientId, broker: address, filters: [...filters, ...kept], confirmed: filters });
    this.known = filters;
    this.isClaimed = false;
  }

  private async noteLoss(sessionPresent: boolean): Promise<void> {
    const { broker, clientId, gaps } = this.session;
    if (broker === undefined || (sessionPresent && clientId === this.clientId)) return;
    const gap = this.describeLoss();
    await this.save({ broker: undefined, gaps: gaps + 1, gap });
    const remedy = this.isDurable
      ? 'A broker keeps sessions through a restart only if it is told to: in mosquitto, with "persistence true"'
      : 'With a checkpoint (--checkpoint), the broker keeps them';
    const isChanged = clientId !== this.clientId || broker !== this.settings.address;
    this.context.warn(`session ${clientId} ${gaps}`, `MQTT: ${gap}.${isChanged ? '' : ` ${remedy}.`}`);
  }

  private describeLoss(): string {
    const { address } = this.settings;
    const { clientId } = this.session;
    if (clientId !== this.clientId)
      return `the client id was ${quote(clientId)} and is now ${quote(this.clientId)}, so the messages that wait for the old one are not read`;
    const cause = this.isDurable
      ? `the broker at ${address} no longer has the session ${quote(clientId)}`
      : `the connection to the broker at ${address} was lost`;
    return `${cause}, so the messages that were published while the query was not connected are lost`;
  }

  private checkGrant(filter: string, code: number): void {
    if (code >= FIRST_REFUSAL) throw subscriptionRefused(this.settings, filter, code);
    if (code > 0) return;
    this.context.warn(
      `granted ${filter}`,
      `${brokerName(this.settings)} sends ${quote(filter)} only at QoS 0, so a crash or a stop loses messages. Let it grant QoS 1: in mosquitto, with "max_qos".`,
    );
  }

  private warnOfSettings(expirySeconds: number | undefined): void {
    const { settings, context } = this;
    if (this.isDurable && expirySeconds !== undefined && expirySeconds < SHORT_EXPIRY_SECONDS)
      context.warn(
        `expiry ${settings.address}`,
        `${brokerName(settings)} keeps a session for only ${expirySeconds} seconds, so a longer stop loses messages. Raise its session expiry.`,
      );
    for (const filter of settings.filters.filter(isShared))
      context.warn(
        `shared ${filter}`,
        `The subscription ${quote(filter)} is shared, so this query gets only some of each topic's messages, and a step with state sees only some of a key's rows. For all of them, leave out $share.`,
      );
  }

  /**
   * One write at a time, or a later one would undo the change of an earlier. None follows a failure, since a process that
   * is fenced would count up until it wins.
   */
  private save(change: Partial<StoredSession>): Promise<void> {
    this.saving = this.saving.then(async () => {
      const session = { ...this.session, ...change, lacksRetained: this.lacksRetained || undefined };
      await this.store.write(session);
      this.session = session;
    });
    return this.saving;
  }
}
