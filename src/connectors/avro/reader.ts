import { ByteWriter, bufferOf } from '../../base/bytes.js';
import { hasCode, MillraceError } from '../../base/errors.js';
import type { RetryContext } from '../../base/retry.js';
import { type AvroFrame, type SchemaId, schemaIdOf } from '../../formats/avro/frame.js';
import { absent, Registry, type SchemaFault } from './registry.js';
import type { RegistryOption } from './registry-options.js';
import { SchemaCache } from './schema-cache.js';

/** A few stray values must not stop a query. But if the registry knows none of this many, it is the wrong registry. */
const MAX_STRAYS = 100;

/** Turns keys and values in Confluent's wire format into JSON, each by the schema that it was written with. */
export class AvroReader {
  private readonly registry: Registry;
  private readonly values: SchemaCache;
  private readonly keys: SchemaCache;
  private readonly scratch = new ByteWriter();
  private strays = 0;

  /** `isTrusted` says whether there is reason to think that this is the topic's registry. */
  constructor(
    registry: RegistryOption,
    topic: string,
    private readonly context: RetryContext,
    private isTrusted: boolean,
  ) {
    this.registry = new Registry(registry, context, isTrusted);
    this.values = new SchemaCache(this.registry, topic, 'value', context.scheduler);
    this.keys = new SchemaCache(this.registry, topic, 'key', context.scheduler);
  }

  /** Loads the value's schema for `toJson`. Returns undefined if there is nothing to wait for. */
  prepare(value: AvroFrame): Promise<void> | undefined {
    const id = schemaIdOf(value);
    if (id === undefined || this.values.compiled.has(id)) return undefined;
    return this.values.load(id)?.then((fault) => this.onLoaded(id, fault)) ?? this.countStray(id);
  }

  /** Appends the value as one JSON object with no line break. For a rejected value, only returns the reason. */
  toJson(value: AvroFrame, out: ByteWriter): string | undefined {
    const id = schemaIdOf(value);
    if (id === undefined)
      return "it is not in Confluent's wire format, which starts with a zero byte and a schema's id";
    const schema = this.values.compiled.get(id);
    if (schema) return schema.read(value, out);
    return `its schema, of id ${id}, ${this.values.faults.get(id)?.reason ?? 'is not in the registry'}`;
  }

  /** As `prepare`, for a key. A binary number can look like the wire format, so an unknown id is no error here. */
  prepareKey(key: AvroFrame): Promise<unknown> | undefined {
    const id = schemaIdOf(key);
    if (id === undefined) return undefined;
    return this.keys.load(id)?.catch((error) => {
      if (!hasCode(error, 'ACCESS_DENIED')) throw error;
      this.keys.recordFault(id, absent('may not be read'));
      this.context.warn('key-schema', `${error.message} Until then, keys with the id ${id} are read as bytes.`);
    });
  }

  /** The key as one JSON value, valid until the next call. Undefined if it is not Avro. */
  keyToJson(key: AvroFrame): Buffer | undefined {
    return this.readKey(key, 'read');
  }

  /** Like `keyToJson`, but always an object: a record keeps its field's name even if it has only one. */
  keyMembersToJson(key: AvroFrame): Buffer | undefined {
    return this.readKey(key, 'readMembers');
  }

  private readKey(key: AvroFrame, method: 'read' | 'readMembers'): Buffer | undefined {
    const { scratch } = this;
    const schema = this.keys.compiled.get(schemaIdOf(key) ?? -1);
    scratch.length = 0;
    return schema && schema[method](key, scratch) === undefined ? bufferOf(scratch.written()) : undefined;
  }

  private onLoaded(id: SchemaId, fault: SchemaFault | undefined): Promise<never> | undefined {
    if (!fault?.isAbsent) this.isTrusted = true;
    if (!fault) return undefined;
    this.context.warn(
      fault.isAbsent ? 'unknown-schema' : 'unusable-schema',
      `${this.registry.name}: the schema of id ${id} ${fault.reason}. Its records are rejected. Check that the producers use this registry, and write Avro.`,
    );
    return this.countStray(id);
  }

  private countStray(id: SchemaId): Promise<never> | undefined {
    if (this.isTrusted || ++this.strays < MAX_STRAYS) return undefined;
    const error = new MillraceError(
      'SOURCE_FAILED',
      `${this.registry.name} has the schema of none of the first ${MAX_STRAYS} records, such as that of id ${id}.\nGive the registry that the producers use. If those schemas are gone, pass their records with startAt.`,
    );
    return Promise.reject(error);
  }
}
