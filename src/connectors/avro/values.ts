import type { ByteWriter } from '../../base/bytes.js';
import { MillraceError, messageOf } from '../../base/errors.js';
import { listOf, quote } from '../../base/text.js';
import { NEVER } from '../../base/time.js';
import { type ColumnBatch, namesOf } from '../../columns/batch.js';
import { HEADER_BYTES, schemaIdOf } from '../../formats/avro/frame.js';
import { type ValueReader, valueReader } from '../../formats/avro/read.js';
import { avroName, rowEncoder, schemaOf } from '../../formats/avro/write.js';
import type { PatienceContext } from '../patience.js';
import { Registry } from './registry.js';
import type { RegistryOption } from './registry-options.js';

const ASK_AGAIN_MILLIS = 30_000;
// Damaged values can name any number of ids.
const MAX_FAULTS = 10_000;
// A few stray values must not stop a query. This many, and not one that the registry knows, are no strays.
const STRAYS = 100;

/** Why the values of an id are rejected, and until when that stands. */
interface Fault {
  readonly reason: string;
  readonly until: number;
}

/** Turns values in Confluent's wire format into JSON, each by the schema that it was written with. */
export class AvroReader {
  private readonly registry: Registry;
  private readonly context: PatienceContext;
  private readonly readers = new Map<number, ValueReader>();
  private readonly faults = new Map<number, Fault>();
  private readonly asked = new Map<number, Promise<void>>();
  /** Whether there is reason to think that this is the topic's registry. */
  private isTrusted: boolean;
  private strays = 0;

  constructor(registry: RegistryOption, context: PatienceContext, isKnown: boolean) {
    this.registry = new Registry(registry, context, isKnown);
    this.context = context;
    this.isTrusted = isKnown;
  }

  /** Undefined if `toJson` can take this value at once; else resolves when it can. */
  prepare(data: Buffer, start: number, end: number): Promise<void> | undefined {
    const id = schemaIdOf(data, start, end);
    if (id < 0 || this.readers.has(id)) return undefined;
    const fault = this.faults.get(id);
    if (fault && this.context.scheduler.now() < fault.until) return this.countStray(id);
    const loading = this.asked.get(id) ?? this.load(id).finally(() => this.asked.delete(id));
    this.asked.set(id, loading);
    return loading;
  }

  /** Appends the value as one JSON object with no line break. Or appends nothing, and returns why it is rejected. */
  toJson(data: Buffer, start: number, end: number, out: ByteWriter): string | undefined {
    const id = schemaIdOf(data, start, end);
    if (id < 0) return "it is not in Confluent's wire format, which starts with a zero byte and a schema's id";
    const read = this.readers.get(id);
    if (read) return read(data, start + HEADER_BYTES, end, out);
    return this.faults.get(id)?.reason ?? `its schema, of id ${id}, is not in the registry`;
  }

  private async load(id: number): Promise<void> {
    const lookup = await this.registry.lookUp(id);
    if (lookup.kind === 'absent') {
      this.setAside(id, lookup.fault, ASK_AGAIN_MILLIS);
      return this.countStray(id);
    }
    this.isTrusted = true;
    if (lookup.kind !== 'found') return this.setAside(id, lookup.fault, NEVER);
    try {
      this.readers.set(id, valueReader(lookup.texts));
      this.faults.delete(id);
    } catch (error) {
      this.setAside(id, `is not valid Avro: ${quote(messageOf(error))}`, NEVER);
    }
  }

  private setAside(id: number, fault: string, millis: number): void {
    const { scheduler, warn } = this.context;
    if (this.faults.size >= MAX_FAULTS) this.faults.clear();
    this.faults.set(id, { reason: `its schema, of id ${id}, ${fault}`, until: scheduler.now() + millis });
    warn(
      millis === NEVER ? 'unusable-schema' : 'unknown-schema',
      `${this.registry.name}: the schema of id ${id} ${fault}. Its records are rejected. Check that the producers use this registry, and write Avro.`,
    );
  }

  private countStray(id: number): Promise<never> | undefined {
    if (this.isTrusted || ++this.strays < STRAYS) return undefined;
    const error = new MillraceError(
      'SOURCE_FAILED',
      `${this.registry.name} has the schema of none of the first ${STRAYS} records, such as that of id ${id}.\nGive the registry that the producers use. If those schemas are gone, pass their records with startAt.`,
    );
    return Promise.reject(error);
  }
}

/** Turns rows into values in Confluent's wire format. */
export class AvroWriter {
  private readonly registry: Registry;
  private readonly subject: string;
  private readonly context: PatienceContext;
  private readonly ids = new Map<string, number>();

  constructor(registry: RegistryOption, topic: string, context: PatienceContext, isKnown: boolean) {
    this.registry = new Registry(registry, context, isKnown);
    this.subject = `${topic}-value`;
    this.context = context;
  }

  /** Registers the schema of these columns, once for each list of fields. The function gives a row's framed value. */
  async encoderFor(batch: ColumnBatch): Promise<(row: number) => Buffer> {
    const schema = schemaOf(batch.fields);
    return rowEncoder(batch, this.ids.get(schema) ?? (await this.register(schema, namesOf(batch.fields))));
  }

  private async register(schema: string, columns: readonly string[]): Promise<number> {
    const id = await this.registry.register(this.subject, schema);
    this.ids.set(schema, id);
    const renamed = columns.filter((name) => avroName(name) !== name);
    if (renamed.length > 0) {
      this.context.warn(
        `avro-names ${this.subject}`,
        `Avro forbids some column names: it has ${listOf(renamed.map(avroName))} for ${listOf(renamed)}.`,
      );
    }
    return id;
  }
}
