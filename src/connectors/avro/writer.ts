import { ByteWriter } from '../../base/bytes.js';
import { hasCode } from '../../base/errors.js';
import type { RetryContext } from '../../base/retry.js';
import { listOf, quote } from '../../base/text.js';
import { type ColumnBatch, namesOf } from '../../columns/batch.js';
import { type AvroFrame, type RecordPart, type SchemaId, schemaIdOf } from '../../formats/avro/frame.js';
import { avroName, recordNameOf, rowEncoder, schemaOf } from '../../formats/avro/write.js';
import { Registry } from './registry.js';
import type { RegistryOption } from './registry-options.js';
import { Schemas } from './schemas.js';

const DEFAULT_RECORD_NAME = 'millrace.Row';

export interface AvroOutput {
  readonly topic: string;
  readonly recordName?: string;
  /** The topic whose records are copied to this one, if any are. */
  readonly copiesFrom?: string;
}

/** Turns rows into values in Confluent's wire format, and gives a topic's subjects the schemas that it holds. */
export class AvroWriter {
  private readonly registry: Registry;
  private readonly subject: string;
  private readonly ids = new Map<string, number>();
  private readonly copied: Record<RecordPart, { readonly schemas: Schemas; readonly seen: Set<SchemaId> }>;
  private recordName: string | undefined;

  constructor(
    registry: RegistryOption,
    private readonly output: AvroOutput,
    private readonly context: RetryContext,
    isKnown: boolean,
  ) {
    this.registry = new Registry(registry, context, isKnown);
    this.subject = `${output.topic}-value`;
    this.recordName = output.recordName;
    const copied = (part: RecordPart): AvroWriter['copied'][RecordPart] => ({
      schemas: new Schemas(this.registry, output.copiesFrom ?? output.topic, part, context.scheduler),
      seen: new Set(),
    });
    this.copied = { key: copied('key'), value: copied('value') };
  }

  /** Registers the schema of these columns, once for each list of fields. The function gives a row's framed value. */
  async encoderFor(batch: ColumnBatch): Promise<(row: number) => Buffer> {
    this.recordName ??= await this.subjectsRecordName();
    const schema = schemaOf(batch.fields, this.recordName);
    return rowEncoder(batch, this.ids.get(schema) ?? (await this.register(schema, namesOf(batch.fields))));
  }

  /**
   * For a key or value that is copied as it is. Kafka Connect finds its schema only under this topic's subject. Undefined
   * if there is nothing to register.
   */
  registerCopied(part: RecordPart, framed: AvroFrame): Promise<void> | undefined {
    const id = schemaIdOf(framed);
    return id === undefined || this.copied[part].seen.has(id) ? undefined : this.copySchema(part, id, framed);
  }

  private async copySchema(part: RecordPart, id: SchemaId, framed: AvroFrame): Promise<void> {
    const { schemas, seen } = this.copied[part];
    const subject = `${this.output.topic}-${part}`;
    try {
      await schemas.load(id);
      const schema = schemas.found.get(id);
      // A binary number can look like the wire format, and name the schema of something else.
      if (!schema || schema.read(framed, new ByteWriter()) !== undefined) return;
      await this.registry.register(subject, schema.entry);
    } catch (error) {
      if (!hasCode(error, 'ACCESS_DENIED', 'SINK_FAILED')) throw error;
      // The records are whole, and every other consumer finds their schema by its id.
      this.context.warn(
        `avro-subject ${subject}`,
        `Kafka Connect cannot read the records that have the schema ${id} until the subject ${quote(subject)} has it. ${error.message.split('\n')[0]}`,
      );
    }
    seen.add(id);
  }

  /** A subject that checks compatibility refuses a record of another name. */
  private async subjectsRecordName(): Promise<string> {
    const latest = await this.registry.latestSchema(this.subject);
    return (latest && recordNameOf(latest)) ?? DEFAULT_RECORD_NAME;
  }

  private async register(schema: string, columns: readonly string[]): Promise<number> {
    const id = await this.registry.register(this.subject, { schema });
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
