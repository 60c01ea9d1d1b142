// mqtt.js logs in, subscribes and keeps the connection alive. It cannot acknowledge a message late, so it never gets one:
// it is given a stream of our own, from which each PUBLISH has been taken out. No version of it can acknowledge early.
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import type { IConnackPacket, MqttClient } from 'mqtt';
import { systemCode } from '../../../base/errors.js';
import { requireOptional } from '../../../base/lazy.js';
import { RetryableError, type RetryContext } from '../../../base/retry.js';
import { lowerBound } from '../../../base/search.js';
import type { MqttSettings } from '../options.js';
import { connectionRefused, reasonOf, socketFailed, VersionRefused } from './errors.js';
import {
  CONNACK,
  DISCONNECT,
  MalformedPacket,
  type Packet,
  PacketSplitter,
  PINGREQ,
  PINGRESP,
  type ProtocolVersion,
  PUBACK,
  PUBLISH,
  PUBREC,
} from './packets.js';
import { expectAnswer } from './socket.js';

/** The most unacknowledged messages that a broker of MQTT 5 is asked to send. Half of the ids stay free. */
export const RECEIVE_MAXIMUM = 2 ** 15;
export const SESSION_EXPIRY_SECONDS = 30 * 86_400;
const KEEPALIVE_SECONDS = 60;
const CLOSE_MILLIS = 3000;
const BUSY_MESSAGES = 500;
const SMALL_READ_BYTES = 2 ** 14;
const GATHER_MILLIS = 3;
/** Retained messages come only with a subscription that the session does not have yet. */
const RETAINED_IF_NEW = 1;
const RETAINED_ALWAYS = 0;

export function loadMqtt(): typeof import('mqtt') {
  return requireOptional('mqtt', 'Reading from MQTT');
}

export interface Login {
  readonly clientId: string;
  readonly version: ProtocolVersion;
  /** Whether the session outlasts the connection. */
  readonly isDurable: boolean;
}

export interface MessageListener {
  /** Gives the message's number, by which it is acknowledged, or undefined to leave it with the broker. */
  take(message: Packet): number | undefined;
  /** Called after a message has been taken that has to be acknowledged. */
  onOwed(): void;
}

/** One network connection, with the acknowledgements that are owed on it. They mean nothing on a later one. */
export class Connection {
  /** Resolves to the broker's CONNACK, and rejects if it does not let the client in. */
  readonly accepted: Promise<IConnackPacket>;
  readonly closed: Promise<void>;
  /** The reason code of the broker's DISCONNECT, if it has sent one. */
  disconnectCode: number | undefined;
  isPaused = false;
  private readonly client: MqttClient;
  private readonly control: Duplex;
  /** The numbers of the unacknowledged messages, and the packet of four bytes that acknowledges each. */
  private readonly numbers: number[] = [];
  private readonly answers: number[] = [];
  private readonly pings: (() => void)[] = [];
  private hasAnswered = false;
  private failure: Error | undefined;

  constructor(
    private readonly socket: Socket,
    private readonly settings: MqttSettings,
    readonly login: Login,
    private readonly context: RetryContext,
    private readonly listener: MessageListener,
  ) {
    this.control = this.controlStream();
    this.client = this.startClient();
    const splitter = new PacketSplitter((packet) => this.receive(packet));
    socket.on('data', (bytes: Buffer) => {
      try {
        if (!this.hasAnswered && bytes[0] !== CONNACK << 4) throw new MalformedPacket();
        this.hasAnswered = true;
        splitter.write(bytes);
        if (bytes.length < SMALL_READ_BYTES && this.unacknowledged > BUSY_MESSAGES) this.gather();
      } catch (error) {
        this.abort(error instanceof MalformedPacket ? new RetryableError('its answer is not MQTT') : (error as Error));
      }
    });
    socket.on('error', (error) => {
      if (this.hasAnswered) this.failure ??= new RetryableError(error.message);
      else if (!/^(?:ECONNRESET|EPIPE)$/.test(systemCode(error) ?? '')) this.failure ??= socketFailed(settings, error);
    });
    this.closed = new Promise<void>((resolve) => (socket.closed ? resolve() : socket.on('close', resolve))).then(() => {
      this.client.end(true);
      this.endPings();
    });
    this.accepted = this.unlessClosed(new Promise<IConnackPacket>((resolve) => this.client.once('connect', resolve)));
    const cancel = expectAnswer(socket, context);
    this.accepted.then(cancel, cancel);
  }

  get unacknowledged(): number {
    return this.numbers.length;
  }

  get isClosed(): boolean {
    return this.socket.destroyed;
  }

  /** Why the connection has closed. */
  get cause(): Error {
    if (this.disconnectCode !== undefined)
      return new RetryableError(`it ended the connection (${reasonOf(this.disconnectCode)})`);
    if (this.failure || this.hasAnswered) return this.failure ?? new RetryableError('it closed the connection');
    const hint = this.settings.tls ? 'a certificate of the client in ssl' : 'TLS (mqtts://)';
    return new VersionRefused(`it closed the connection without an answer. It may want ${hint}`);
  }

  /** Gives the QoS that the broker grants each filter, or from 128 on its reason for a refusal. */
  subscribe(filters: readonly string[], repeatsRetained: boolean): Promise<number[]> {
    const rh = repeatsRetained ? RETAINED_ALWAYS : RETAINED_IF_NEW;
    const options = { qos: 1, ...(this.login.version === 5 && { rh }) } as const;
    return this.unlessClosed(
      new Promise((resolve) => {
        this.client.subscribe([...filters], options, (_error, _granted, answer) =>
          answer ? resolve(answer.granted as number[]) : this.abort(),
        );
      }),
    );
  }

  /** Gives whether the broker has agreed. */
  unsubscribe(filters: readonly string[]): Promise<boolean> {
    return this.unlessClosed(
      new Promise((resolve) => {
        this.client.unsubscribe([...filters], (error) => this.isClosed || resolve(!error));
      }),
    );
  }

  /** Acknowledges the messages with numbers below `end`, in the order in which they came. */
  acknowledge(end: number): void {
    const count = lowerBound(this.numbers, end);
    this.numbers.splice(0, count);
    const packets = Buffer.allocUnsafe(4 * count);
    for (const [i, answer] of this.answers.splice(0, count).entries()) packets.writeUInt32BE(answer, 4 * i);
    if (count > 0) this.send(packets);
  }

  /** Resolves once all that the broker has sent so far has come, or nothing more can come. */
  ping(): Promise<void> {
    if (this.isPaused || this.isClosed) return Promise.resolve();
    this.send(Buffer.of(PINGREQ << 4, 0));
    return new Promise((resolve) => this.pings.push(resolve));
  }

  /** Stops reading, so that further messages wait at the broker. */
  pause(): void {
    this.isPaused = true;
    this.socket.pause();
    this.endPings();
  }

  resume(): void {
    this.isPaused = false;
    this.socket.resume();
  }

  /** Lets the broker close. A socket that is closed with unread input is reset, which can cost the last acknowledgements. */
  async close(): Promise<void> {
    const timer = this.context.scheduler.schedule(() => this.abort(), CLOSE_MILLIS);
    if (this.socket.writable) this.socket.end(Buffer.of(DISCONNECT << 4, 0));
    this.resume();
    await this.closed;
    timer.unsubscribe();
  }

  abort(cause?: Error): void {
    this.failure ??= cause;
    this.socket.destroy();
  }

  /** A broker writes each message apart. Waking for each would cost both sides more than the messages do. */
  private gather(): void {
    if (this.isPaused) return;
    this.socket.pause();
    this.context.scheduler.schedule(() => this.isPaused || this.socket.resume(), GATHER_MILLIS);
  }

  private receive(packet: Packet): void {
    const { type, data, start, bodyStart, end } = packet;
    if (type === PUBLISH) return this.receiveMessage(packet);
    if (type === DISCONNECT) {
      this.disconnectCode = end > bodyStart ? data[bodyStart] : 0;
      return this.abort();
    }
    // The code is at the same place in both versions, also when a broker of 3.1.1 answers a client of 5.
    if (type === CONNACK && data[bodyStart + 1] > 0)
      return this.abort(connectionRefused(this.settings, this.login.clientId, data[bodyStart + 1]));
    if (type === PINGRESP) this.endPings();
    this.control.push(Buffer.from(data.subarray(start, end)));
  }

  private receiveMessage(message: Packet): void {
    message.readPublish(this.login.version);
    const number = this.listener.take(message);
    if (number === undefined || message.qos === 0) return;
    // QoS 2 comes only by a subscription that an earlier client has left in the session. mqtt.js answers its PUBREL.
    const type = message.qos === 1 ? PUBACK : PUBREC;
    this.numbers.push(number);
    this.answers.push((type << 28) | (2 << 16) | message.id);
    this.listener.onOwed();
  }

  private controlStream(): Duplex {
    const sendAll = (parts: readonly { chunk: Buffer }[], done: () => void): void => {
      const bytes = Buffer.concat(parts.map(({ chunk }) => chunk));
      this.send(bytes);
      // While reading is paused the broker's answer cannot come, and mqtt.js would take it for dead.
      if (this.isPaused && bytes[0] === PINGREQ << 4) this.control.push(Buffer.of(PINGRESP << 4, 0));
      done();
    };
    return new Duplex({ read: () => undefined, writev: sendAll }).on('close', () => this.abort());
  }

  private startClient(): MqttClient {
    const { clientId, version, isDurable } = this.login;
    const { username, password } = this.settings;
    const sessionExpiryInterval = isDurable ? SESSION_EXPIRY_SECONDS : 0;
    const client = new (loadMqtt().MqttClient)(() => this.control, {
      clientId,
      username,
      password,
      protocolVersion: version,
      clean: !isDurable,
      properties: version === 5 ? { sessionExpiryInterval, receiveMaximum: RECEIVE_MAXIMUM } : undefined,
      keepalive: KEEPALIVE_SECONDS,
      reconnectPeriod: 0,
      resubscribe: false,
      // Its cache of 65,536 buffers takes long to fill, and its log would have the password.
      writeCache: false,
      log: () => undefined,
    });
    return client.on('error', ({ message }) => this.abort(new RetryableError(message)));
  }

  private send(bytes: Buffer): void {
    if (this.socket.writable) this.socket.write(bytes);
  }

  private endPings(): void {
    for (const resolve of this.pings.splice(0)) resolve();
  }

  private unlessClosed<T>(answer: Promise<T>): Promise<T> {
    return Promise.race([answer, this.closed.then(() => Promise.reject(this.cause))]);
  }
}
