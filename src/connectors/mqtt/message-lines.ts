import { ByteWriter } from '../../base/bytes.js';
import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { lowerBound } from '../../base/search.js';
import { isoText } from '../../base/time.js';
import type { Envelope } from '../../columns/batch.js';
import { CLOSE_OBJECT, COMMA, NEWLINE, RETURN, SPACE } from '../../formats/constants.js';
import { type ChunkBytes, type DecodedChunk, PADDING } from '../../formats/decoding/chunk.js';
import { isSpace } from '../../formats/json/bounds.js';
import { ITEM_LINES } from '../reading/items.js';
import { type Decode, IN_BASE64, writeDecoded } from '../reading/payloads.js';
import { MessageCursor } from './messages.js';
import type { MetadataField } from './metadata.js';
import { isText, writePayload } from './write-payload.js';

export interface LineRules {
  readonly metadata: readonly MetadataField[];
  readonly decode: Decode | undefined;
}

/** A block of messages as JSON Lines, one line each, so that they go through the same decoders as files. */
export class MessageLines {
  /** Where each message starts in the block, and its line in the text. Both have one more entry, for the end. */
  private readonly messageStarts: number[] = [0];
  private readonly lineStarts: number[] = [0];
  /** By line: why the message is no row. */
  private readonly faults = new Map<number, string>();
  private readonly cursor: MessageCursor;

  constructor(
    private readonly block: Uint8Array,
    private readonly rules: LineRules,
  ) {
    this.cursor = new MessageCursor(block);
  }

  get count(): number {
    return this.lineStarts.length - 1;
  }

  /** Call it once, before the other methods. */
  write(): ChunkBytes {
    const { cursor, lineStarts } = this;
    const out = new ByteWriter(2 * this.block.length + PADDING);
    while (cursor.at < cursor.end) {
      const start = out.length;
      const fault = this.writeRow(out, cursor.read());
      if (fault !== undefined) {
        this.faults.set(this.count, fault);
        out.length = start;
        // The decoder rejects this line, as it is no object.
        out.text('0');
      }
      out.byte(SPACE);
      this.messageStarts.push(cursor.at);
      lineStarts.push(out.length);
    }
    const text = out.written();
    // A payload's line breaks become returns. Both are white space between JSON tokens, and an error inside one.
    for (let at = text.indexOf(NEWLINE); at >= 0; at = text.indexOf(NEWLINE, at)) text[at] = RETURN;
    for (let line = 1; line < lineStarts.length; line++) text[lineStarts[line] - 1] = NEWLINE;
    out.reserve(PADDING);
    return { buffer: out.data, length: out.length, dialect: ITEM_LINES };
  }

  /** The block's bytes for the messages `from` up to `to`. */
  slice(from: number, to: number): Uint8Array {
    return this.block.subarray(this.messageStarts[from], this.messageStarts[to]);
  }

  envelopeAt(index: number): Envelope {
    const { topic, time } = this.messageAt(index);
    return { topic, timestamp: isoText(time) };
  }

  /** Gives the rejected records their payloads as they came, in place of their lines. */
  withPayloads(decoded: DecodedChunk): DecodedChunk {
    const rejects = decoded.rejects.map((reject) => {
      const index = lowerBound(this.lineStarts, decoded.starts[reject.record]);
      const message = this.faults.get(index) ?? reject.message;
      const { payload } = this.messageAt(index);
      if (!this.rules.decode && isText(payload, 0, payload.length)) return { ...reject, message, raw: String(payload) };
      return { ...reject, message: message + IN_BASE64, raw: payload.toString('base64') };
    });
    return { ...decoded, rejects };
  }

  private messageAt(index: number): MessageCursor {
    this.cursor.at = this.messageStarts[index];
    return this.cursor.read();
  }

  /** The last member of a name wins, so the metadata comes after the payload's own members, which cannot forge it. */
  private writeRow(out: ByteWriter, message: MessageCursor): string | undefined {
    const { metadata, decode } = this.rules;
    const start = out.length;
    if (message.isCut) return 'its payload is longer than 16 MB, which is the limit. Only its start is kept here';
    const fault = decode ? writeDecoded(out, decode, message.payload) : writePayload(out, message);
    if (fault !== undefined) return fault;
    if (metadata.length > 0) {
      out.length--;
      while (isSpace(out.data[out.length - 1])) out.length--;
      for (const { member, write } of metadata) {
        if (out.length > start + 1) out.byte(COMMA);
        out.copy(member, 0, member.byteLength);
        write(out, message);
      }
      out.byte(CLOSE_OBJECT);
    }
    return out.length - start > MAX_RECORD_BYTES ? 'its row is longer than 16 MB, which is the limit' : undefined;
  }
}
