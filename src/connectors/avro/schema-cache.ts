import type { ByteWriter } from '../../base/bytes.js';
import { messageOf } from '../../base/errors.js';
import type { RetryContext } from '../../base/retry.js';
import { quote } from '../../base/text.js';
import { NEVER } from '../../base/time.js';
import { type AvroFrame, bodyStartOf, type RecordPart, type SchemaId } from '../../formats/avro/frame.js';
import { type ValueReader, valueReader } from '../../formats/avro/read.js';
import { type RegisteredSchema, type Registry, type SchemaFault, unusable } from './registry.js';

/** After this long, the registry is asked again for an absent schema. */
const ABSENT_MILLIS = 30_000;
/** Damaged values and binary keys can name any number of ids. */
const MAX_FAULTS = 10_000;

interface CompiledSchema {
  readonly registered: RegisteredSchema;
  /** Appends the frame as JSON. If it does not fit the schema, appends nothing and returns the reason. */
  read(frame: AvroFrame, out: ByteWriter): string | undefined;
  /** Like `read`, for a key whose fields are wanted by name. */
  readMembers(frame: AvroFrame, out: ByteWriter): string | undefined;
}

/** The schemas of a topic's keys or values, each fetched and compiled once. */
export class SchemaCache {
  readonly compiled = new Map<SchemaId, CompiledSchema>();
  readonly faults = new Map<SchemaId, SchemaFault & { readonly until: number }>();
  private readonly pending = new Map<SchemaId, Promise<SchemaFault | undefined>>();

  constructor(
    private readonly registry: Registry,
    private readonly topic: string,
    private readonly part: RecordPart,
    private readonly scheduler: RetryContext['scheduler'],
  ) {}

  /** Returns undefined if the id is cached. Otherwise fetches its schema, and resolves to the fault if there is one. */
  load(id: SchemaId): Promise<SchemaFault | undefined> | undefined {
    if (this.compiled.has(id) || this.scheduler.now() < (this.faults.get(id)?.until ?? -NEVER)) return undefined;
    const loading = this.pending.get(id) ?? this.fetch(id).finally(() => this.pending.delete(id));
    this.pending.set(id, loading);
    return loading;
  }

  recordFault(id: SchemaId, fault: SchemaFault): SchemaFault {
    if (this.faults.size >= MAX_FAULTS) this.faults.clear();
    this.faults.set(id, { ...fault, until: fault.isAbsent ? this.scheduler.now() + ABSENT_MILLIS : NEVER });
    return fault;
  }

  private async fetch(id: SchemaId): Promise<SchemaFault | undefined> {
    const lookup = await this.registry.lookUp(id, `${this.topic}-${this.part}`);
    if ('reason' in lookup) return this.recordFault(id, lookup);
    try {
      const read = valueReader(lookup.texts, this.part);
      let readMembers: ValueReader | undefined;
      this.compiled.set(id, {
        registered: lookup.registered,
        read: (frame, out) => read(frame.data, bodyStartOf(frame), frame.end, out),
        readMembers: (frame, out) => {
          readMembers ??= valueReader(lookup.texts, 'keyMembers');
          return readMembers(frame.data, bodyStartOf(frame), frame.end, out);
        },
      });
    } catch (error) {
      return this.recordFault(id, unusable(`is not valid Avro: ${quote(messageOf(error))}`));
    }
    this.faults.delete(id);
    return undefined;
  }
}
