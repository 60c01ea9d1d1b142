// The checkpoint logs messages as they came, so that a rerun with another schema or decoder reads them anew. A block is
// a run of messages, each of which is stored so (docs/stored-format.md):
//
//   float64 time of arrival | varint, topic | varint: the payload's whole size | varint, the payload or its start
import { ByteReader, ByteWriter } from '../../base/bytes.js';
import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { SHOWN_BYTES } from '../reading/payloads.js';
import type { Packet } from './client/packets.js';

const BLOCK_BYTES = 2 ** 20;
// A time service corrects a clock by less than this.
const LONGEST_PAUSE_MILLIS = 60_000;

/** Stands on one message of a block at a time. */
export class MessageCursor extends ByteReader {
  time = 0;
  topicStart = 0;
  topicEnd = 0;
  payloadStart = 0;
  /** Whether the payload was past the limit, so that only its start is there. */
  isCut = false;

  get payloadEnd(): number {
    return this.at;
  }

  get topic(): string {
    return this.data.toString('utf8', this.topicStart, this.topicEnd);
  }

  get payload(): Buffer {
    return this.data.subarray(this.payloadStart, this.payloadEnd);
  }

  /** Reads the message that starts at `at`. */
  read(): this {
    this.time = this.float64();
    this.topicStart = this.skip(this.varint());
    this.topicEnd = this.at;
    const size = this.varint();
    this.payloadStart = this.skip(this.varint());
    this.isCut = size > this.at - this.payloadStart;
    return this;
  }
}

/** The messages that have come and that no poll has taken yet. */
export class Inbox {
  count = 0;
  bytes = 0;
  private readonly blocks: ByteWriter[] = [];
  private time = 0;

  add({ view, topicStart, topicEnd, payloadStart, end, skipped }: Packet, now: number): void {
    let out = this.blocks.at(-1);
    if (!out || out.length >= BLOCK_BYTES) {
      out = new ByteWriter(2 ** 14);
      this.blocks.push(out);
    }
    // After a small step back of the clock the time stands still, or later messages would be late.
    if (now > this.time || now < this.time - LONGEST_PAUSE_MILLIS) this.time = now;
    const before = out.length;
    const size = end + skipped - payloadStart;
    const keptEnd = size > MAX_RECORD_BYTES ? Math.min(end, payloadStart + SHOWN_BYTES) : end;
    out.float64(this.time);
    out.varint(topicEnd - topicStart);
    out.copy(view, topicStart, topicEnd);
    out.varint(size);
    out.varint(keptEnd - payloadStart);
    out.copy(view, payloadStart, keptEnd);
    this.count++;
    this.bytes += out.length - before;
  }

  take(): Buffer[] {
    this.count = 0;
    this.bytes = 0;
    return this.blocks.splice(0).map((out) => out.written());
  }
}
