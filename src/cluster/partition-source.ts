import { fenced } from '../base/errors.js';
import { sameJson } from '../base/json.js';
import { putIfAbsent, readDocument } from '../checkpoint/documents.js';
import { KafkaReader } from '../connectors/kafka/source/reader.js';
import type { KafkaSourceContext, SchemaState } from '../connectors/kafka/source/reader-state.js';
import type { InputSchema, Source } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import type { QueryPlan } from '../engine/plan.js';
import { checkPartitions, type GroupMetadata, storedTopicsOf } from './group-metadata.js';
import { type InputTopic, inferrerOf } from './input-topics.js';

interface TopicPartition {
  readonly topic: InputTopic;
  readonly stage: number;
  readonly partition: number;
}

/** The source of a task that reads one partition of a topic of the job. Without `root`, it can only replay. */
export function partitionSource(
  plan: QueryPlan,
  metadata: GroupMetadata,
  { topic: { source, schema }, stage, partition }: TopicPartition,
  root: Storage | undefined,
): Source {
  const stored = storedTopicsOf(metadata)[stage];
  return {
    ...source,
    async open(context: KafkaSourceContext) {
      const schemaLog = root && schema.kind === 'inferred' ? await SchemaLog.open(root, schema, metadata) : undefined;
      const readerState = { ...(context.readerState ?? stored.readerState), ...schemaLog?.current };
      const label = context.label && `millrace-${plan.name ?? metadata.group}`;
      return KafkaReader.open(
        source.options,
        { ...context, label, readerState },
        {
          partition,
          start: stored.start?.[partition],
          hasRead: Boolean(context.readerState),
          schemaLog,
          checkPartitionCount: (found) => checkPartitions(stored, found, plan.checkpoint ?? ''),
        },
      );
    },
  };
}

/**
 * `schemas/N`: the versions through which an inferred schema has grown since `group.json`. A task that extends the
 * schema proposes the next version. If another task has stored a different one first, the task restarts from that
 * version, so that no column gets two types.
 */
class SchemaLog {
  /** The index of the version that the reader decodes by. */
  private index: number;

  static async open(root: Storage, schema: InputSchema, metadata: GroupMetadata): Promise<SchemaLog> {
    const versions: SchemaState[] = [{ learnt: metadata.readerState.learnt }];
    for (;;) {
      const version = await readDocument<SchemaState>(root, `schemas/${versions.length}`);
      if (!version) return new SchemaLog(root, schema, versions);
      versions.push(version);
    }
  }

  private constructor(
    private readonly root: Storage,
    private readonly schema: InputSchema,
    private readonly versions: SchemaState[],
  ) {
    this.index = versions.length - 1;
  }

  get current(): SchemaState {
    return this.versions[this.index];
  }

  rewindTo(planned: SchemaState): void {
    const found = this.versions.findIndex((version) => this.areAlike(version, planned));
    this.index = Math.max(0, found);
  }

  async propose({ learnt }: SchemaState): Promise<void> {
    if (this.areAlike(this.current, { learnt })) return;
    this.index++;
    this.versions[this.index] ??= await putIfAbsent(this.root, `schemas/${this.index}`, { learnt });
    if (!this.areAlike(this.current, { learnt })) throw fenced('Another task has extended the schema first');
  }

  /** Compares the schemas as this run restores them, since its options may fill in what a stored one lacks. */
  private areAlike(a: SchemaState, b: SchemaState): boolean {
    return sameJson(inferrerOf(this.schema, a).inferred, inferrerOf(this.schema, b).inferred);
  }
}
