import { ByteWriter } from '../../base/bytes.js';
import { hasCode } from '../../base/errors.js';
import type { RetryContext } from '../../base/retry.js';
import { listOf, quote } from '../../base/text.js';
import { type ColumnBatch, namesOf } from '../../columns/batch.js';
import { type AvroFrame, type RecordPart, type SchemaId, schemaIdOf } from '../../formats/avro/frame.js';
import { avroName, recordNameOf, rowEncoder, schemaOf } from '../../formats/avro/write.js';
import { Registry } from './registry.js';
import type { RegistryOption } from './registry-options.js';
import { SchemaCache } from './schema-cache.js';

const DEFAULT_RECORD_NAME = 'millrace.Row';

interface AvroOutput {
  readonly topic: string;
  readonly recordName?: string;
  /** The topic whose records are copied to this one, if any are. */
  readonly copiesFrom?: string;
}

/** Turns rows into values in Confluent's wire format, and registers their schemas under the topic's subjects. */
export class AvroWriter {
  private readonly registry: Registry;
  private readonly subject: string;
  private readonly ids = new Map<string, number>();
  private readonly sourceSchemas: Record<RecordPart, SchemaCache>;
  private readonly copiedIds = { key: new Set<SchemaId>(), value: new Set<SchemaId>() };
  private recordName: string | undefined;

  constructor(
    registry: RegistryOption,
    private readonly output: AvroOutput,
    private readonly context: RetryContext,
    wasReached: boolean,
  ) {
    this.registry = new Registry(registry, context, wasReached);
    this.subject = `${output.topic}-value`;
    this.recordName = output.recordName;
    const cacheOf = (part: RecordPart) =>
      new SchemaCache(this.registry, output.copiesFrom ?? output.topic, part, context.scheduler);
    this.sourceSchemas = { key: cacheOf('key'), value: cacheOf('value') };
  }

  /** Registers the batch's schema if it is new, and returns a function that encodes a row in the wire format. */
  async encoderFor(batch: ColumnBatch): Promise<(row: number) => Buffer> {
    this.recordName ??= await this.findRecordName();
    const schema = schemaOf(batch.fields, this.recordName);
    return rowEncoder(batch, this.ids.get(schema) ?? (await this.register(schema, namesOf(batch.fields))));
  }

  /**
   * Registers the schema of a key or value that is copied unchanged, since Kafka Connect looks for it only under this
   * topic's subject. Returns undefined if there is nothing to wait for.
   */
  registerCopied(part: RecordPart, frame: AvroFrame): Promise<void> | undefined {
    const id = schemaIdOf(frame);
    return id === undefined || this.copiedIds[part].has(id) ? undefined : this.copySchema(part, id, frame);
  }

  private async copySchema(part: RecordPart, id: SchemaId, frame: AvroFrame): Promise<void> {
    const schemas = this.sourceSchemas[part];
    const subject = `${this.output.topic}-${part}`;
    try {
      await schemas.load(id);
      const schema = schemas.compiled.get(id);
      // A binary number can look like the wire format, and name the schema of something else.
      if (!schema || schema.read(frame, new ByteWriter()) !== undefined) return;
      await this.registry.register(subject, schema.registered.schema, schema.registered.references);
    } catch (error) {
      if (!hasCode(error, 'ACCESS_DENIED', 'SINK_FAILED')) throw error;
      // The records are whole, and every other consumer finds their schema by its id.
      this.context.warn(
        `avro-subject ${subject}`,
        `Kafka Connect cannot read the records that have the schema ${id} until the subject ${quote(subject)} has it. ${error.fault}.`,
      );
    }
    this.copiedIds[part].add(id);
  }

  /** Reuses the name of the subject's latest record, since a compatibility check refuses any other. */
  private async findRecordName(): Promise<string> {
    const latest = await this.registry.latestSchema(this.subject);
    return (latest && recordNameOf(latest)) ?? DEFAULT_RECORD_NAME;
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
