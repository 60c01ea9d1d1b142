import type { ByteWriter } from '../../base/bytes.js';
import { messageOf } from '../../base/errors.js';
import type { RetryContext } from '../../base/retry.js';
import { quote } from '../../base/text.js';
import { NEVER } from '../../base/time.js';
import { type AvroFrame, bodyStartOf, type RecordPart, type SchemaId } from '../../formats/avro/frame.js';
import { valueReader } from '../../formats/avro/read.js';
import type { Entry, Registry } from './registry.js';

const ASK_AGAIN_MILLIS = 30_000;
// Damaged values and binary keys can name any number of ids.
const MAX_FAULTS = 10_000;

export interface Schema {
  readonly entry: Entry;
  /** Appends the bytes as JSON. Or appends nothing, and returns why they do not fit. */
  read(framed: AvroFrame, out: ByteWriter): string | undefined;
}

/** Why an id has no usable schema, and until when that stands. */
export interface Fault {
  readonly fault: string;
  readonly isAbsent: boolean;
  readonly until: number;
}

/** The schemas of a topic's keys or values, each fetched and compiled once. */
export class Schemas {
  readonly found = new Map<SchemaId, Schema>();
  readonly faults = new Map<SchemaId, Fault>();
  private readonly asked = new Map<SchemaId, Promise<Fault | undefined>>();

  constructor(
    private readonly registry: Registry,
    private readonly topic: string,
    private readonly part: RecordPart,
    private readonly scheduler: RetryContext['scheduler'],
  ) {}

  /** Undefined if the registry's answer for this id is known. Else it resolves, to the fault if there is one, once it is. */
  load(id: SchemaId): Promise<Fault | undefined> | undefined {
    if (this.found.has(id) || this.scheduler.now() < (this.faults.get(id)?.until ?? -NEVER)) return undefined;
    const loading = this.asked.get(id) ?? this.fetch(id).finally(() => this.asked.delete(id));
    this.asked.set(id, loading);
    return loading;
  }

  /** Records that an id has no usable schema. One that is absent may yet be registered, and is asked for again. */
  setAside(id: SchemaId, fault: string, isAbsent: boolean): Fault {
    const entry = { fault, isAbsent, until: isAbsent ? this.scheduler.now() + ASK_AGAIN_MILLIS : NEVER };
    if (this.faults.size >= MAX_FAULTS) this.faults.clear();
    this.faults.set(id, entry);
    return entry;
  }

  private async fetch(id: SchemaId): Promise<Fault | undefined> {
    const lookup = await this.registry.lookUp(id, `${this.topic}-${this.part}`);
    if (lookup.kind !== 'found') return this.setAside(id, lookup.fault, lookup.kind === 'absent');
    try {
      const read = valueReader(lookup.texts, this.part);
      this.found.set(id, {
        entry: lookup.entry,
        read: (framed, out) => read(framed.data, bodyStartOf(framed), framed.end, out),
      });
    } catch (error) {
      return this.setAside(id, `is not valid Avro: ${quote(messageOf(error))}`, false);
    }
    this.faults.delete(id);
    return undefined;
  }
}
