// The framing of MQTT, and the one packet that is read here and not by mqtt.js: PUBLISH.
import { viewOf } from '../../../base/bytes.js';
import { MAX_RECORD_BYTES } from '../../../base/limits.js';

/** Packet types, as in the high four bits of a packet's first byte. */
export const CONNACK = 2;
export const PUBLISH = 3;
export const PUBACK = 4;
export const PUBREC = 5;
export const PINGREQ = 12;
export const PINGRESP = 13;
export const DISCONNECT = 14;

export type ProtocolVersion = 4 | 5;

// A packet can have 256 MB. What is past the longest payload, its topic and some properties is skipped as it comes.
const MAX_KEPT_BYTES = MAX_RECORD_BYTES + 2 ** 18;
const MAX_HEADER_BYTES = 5;

export class MalformedPacket extends Error {}

/** A packet in a buffer. One object stands for each in turn, since there is one for every message. */
export class Packet {
  data: Buffer = Buffer.alloc(0);
  view: DataView = viewOf(this.data);
  start = 0;
  bodyStart = 0;
  end = 0;
  /** The number of bytes that were skipped after `end`. */
  skipped = 0;
  /** These are set by `readPublish`. The id is 0 at QoS 0. */
  topicEnd = 0;
  id = 0;
  payloadStart = 0;

  get type(): number {
    return this.data[this.start] >> 4;
  }

  get qos(): number {
    return (this.data[this.start] >> 1) & 3;
  }

  /** Whether the message was sent because of a SUBSCRIBE, as its topic's retained one. */
  get isRetained(): boolean {
    return (this.data[this.start] & 1) === 1;
  }

  get topicStart(): number {
    return this.bodyStart + 2;
  }

  readPublish(version: ProtocolVersion): void {
    const { data, bodyStart, end, qos } = this;
    this.topicEnd = bodyStart + 2 + ((data[bodyStart] << 8) | data[bodyStart + 1]);
    this.id = qos > 0 ? (data[this.topicEnd] << 8) | data[this.topicEnd + 1] : 0;
    let at = this.topicEnd + (qos > 0 ? 2 : 0);
    if (version === 5) {
      const lengthEnd = varintEnd(data, at, end);
      at = lengthEnd < 0 ? Number.POSITIVE_INFINITY : lengthEnd + varintAt(data, at, lengthEnd);
    }
    if (at > end + this.skipped || qos === 3) throw new MalformedPacket();
    this.payloadStart = Math.min(at, end);
  }
}

/** Gives -1 if the number goes on past `end`. */
function varintEnd(data: Buffer, start: number, end: number): number {
  for (let at = start; at < end; at++) {
    if (data[at] < 0x80) return at + 1;
    if (at === start + 3) throw new MalformedPacket();
  }
  return -1;
}

function varintAt(data: Buffer, start: number, end: number): number {
  let value = 0;
  for (let at = end - 1; at >= start; at--) value = (value << 7) | (data[at] & 0x7f);
  return value;
}

/** Cuts the bytes of a connection into packets. */
export class PacketSplitter {
  private readonly packet = new Packet();
  /** The start of a packet that is not whole yet, and the number of bytes that it still lacks. */
  private parts: Buffer[] = [];
  private kept = 0;
  private missing = 0;

  constructor(private readonly onPacket: (packet: Packet) => void) {}

  write(bytes: Buffer): void {
    let rest = bytes;
    if (this.missing > 0) rest = this.complete(bytes);
    else if (this.parts.length > 0) rest = Buffer.concat([...this.parts.splice(0), bytes]);
    if (rest.length > 0) this.split(rest);
  }

  private split(data: Buffer): void {
    const { packet } = this;
    packet.data = data;
    packet.view = viewOf(data);
    packet.skipped = 0;
    for (let start = 0; start < data.length; start = packet.end) {
      const bodyStart = varintEnd(data, start + 1, data.length);
      const end = bodyStart < 0 ? data.length : bodyStart + varintAt(data, start + 1, bodyStart);
      if (bodyStart < 0 || end > data.length) {
        this.parts = [data.subarray(start)];
        this.kept = data.length - start;
        this.missing = end - data.length;
        return;
      }
      packet.start = start;
      packet.bodyStart = bodyStart;
      packet.end = end;
      this.onPacket(packet);
    }
  }

  /** Adds to the unfinished packet, and gives the bytes that follow it. */
  private complete(bytes: Buffer): Buffer {
    const taken = Math.min(bytes.length, this.missing);
    if (this.kept < MAX_KEPT_BYTES) {
      this.parts.push(bytes.subarray(0, taken));
      this.kept += taken;
    }
    this.missing -= taken;
    if (this.missing === 0) {
      const data = Buffer.concat(this.parts.splice(0));
      const bodyStart = varintEnd(data, 1, MAX_HEADER_BYTES);
      const skipped = bodyStart + varintAt(data, 1, bodyStart) - data.length;
      this.onPacket(
        Object.assign(this.packet, { data, view: viewOf(data), start: 0, bodyStart, end: data.length, skipped }),
      );
    }
    return bytes.subarray(taken);
  }
}
