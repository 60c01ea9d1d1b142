import { MillraceError } from '../base/errors.js';
import { renameMembers } from '../base/json.js';
import { listOf, plural, quote } from '../base/text.js';
import { putIfAbsent, readDocument } from '../checkpoint/documents.js';
import { damaged, mismatch } from '../checkpoint/faults.js';
import { GROUP_METADATA, METADATA } from '../checkpoint/log-files.js';
import type { KafkaSource } from '../connectors/kafka/connectors.js';
import type { KafkaOptions, KafkaSourceOptions } from '../connectors/kafka/options.js';
import type { KafkaReaderState, SchemaState } from '../connectors/kafka/source/reader-state.js';
import type { KeyedStep } from '../contracts/operator.js';
import type { ResolvedSchema } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import type { QueryPlan } from '../engine/plan.js';
import { SchemaInferrer } from '../formats/inference/schema-inferrer.js';
import { listDurably } from '../storage/storage.js';
import { cutIntoStages, type Stage } from './stages.js';

/** A repartition topic. `columns` is stored, so that a whole-row key keeps its partition as the schema grows. */
type Shuffle = { readonly topic: string; readonly step: string; readonly columns: readonly string[] };

/** `group.json`: what all instances must agree on. The first instance writes it, and it never changes. */
export interface GroupMetadata {
  readonly queryId: string;
  readonly group: string;
  readonly topic: string;
  readonly partitions: number;
  /** The state with which each task's source starts: the topic's id, and an inferred schema. */
  readonly readerState: KafkaReaderState;
  /** The first offset of each partition. Absent if all start at their first record. */
  readonly start?: readonly number[];
  /** One for each stage but the first. */
  readonly shuffles: readonly Shuffle[];
}

export function sourceOptionsOf({ sources: [{ source }] }: QueryPlan): KafkaSourceOptions {
  if (source.type === 'kafka') return (source as KafkaSource).options;
  throw new MillraceError(
    'INVALID_OPTION',
    "A group shares the partitions of a Kafka topic, and this job's source is none. Read from Kafka, or leave group (--group) out.",
  );
}

/** Options for another topic on the job's brokers: the source's login, and none of its other options. */
export function clientOptionsOf(plan: QueryPlan, topic: string): KafkaOptions {
  const { brokers, ssl, sasl, clientId } = sourceOptionsOf(plan);
  return { brokers, ssl, sasl, clientId, topic };
}

export function inferrerOf({ sources: [{ schema }] }: QueryPlan, readerState: SchemaState): SchemaInferrer {
  const inferrer = new SchemaInferrer(schema, [], () => undefined);
  inferrer.restore(readerState.learnt);
  return inferrer;
}

export function resolvedSchemaOf(plan: QueryPlan, readerState: SchemaState): ResolvedSchema {
  return inferrerOf(plan, readerState).resolvedSchema as ResolvedSchema;
}

export function stagesOf(plan: QueryPlan, resolvedSchema: ResolvedSchema): Stage[] {
  return cutIntoStages(plan.graphFor(resolvedSchema), sourceOptionsOf(plan).keyColumn);
}

export function shuffledSteps(plan: QueryPlan, readerState: SchemaState): KeyedStep[] {
  const [, ...later] = stagesOf(plan, resolvedSchemaOf(plan, readerState));
  return later.flatMap(({ step }) => step ?? []);
}

// The stored JSON says `memory` for `readerState`.
export async function readStoredMetadata(root: Storage): Promise<GroupMetadata | undefined> {
  const stored = await readDocument<GroupMetadata>(root, GROUP_METADATA);
  return stored && renameMembers(stored, { memory: 'readerState' });
}

/** Writes the metadata unless another instance has, and gives whichever is stored. */
export async function proposeMetadata(root: Storage, metadata: GroupMetadata): Promise<GroupMetadata> {
  const stored = await putIfAbsent(root, GROUP_METADATA, renameMembers(metadata, { readerState: 'memory' }));
  return renameMembers(stored, { memory: 'readerState' });
}

/** Undefined for a group that has not started yet. */
export async function readGroupMetadata(root: Storage): Promise<GroupMetadata | undefined> {
  const names = await listDurably(root, '');
  if (names.includes(METADATA))
    throw mismatch(root.locate(''), 'it is that of a query without a group', 'Leave group (--group) out');
  const metadata = await readStoredMetadata(root);
  if (!metadata && names.includes('tasks')) throw damaged(root.locate(GROUP_METADATA), 'is missing');
  return metadata;
}

/** Refuses a job that would send rows to other tasks than those that have their state. */
export function checkGroupMetadata(metadata: GroupMetadata, plan: QueryPlan, location: string): void {
  const { topic } = sourceOptionsOf(plan);
  if (plan.group !== undefined && plan.group !== metadata.group)
    throw mismatch(location, `its group is ${quote(metadata.group)}, and not ${quote(plan.group)}`);
  if (topic !== metadata.topic)
    throw mismatch(location, `its source was the Kafka topic ${quote(metadata.topic)}, and is now ${quote(topic)}`);
  const was = metadata.shuffles.map(({ step }) => step);
  const is = shuffledSteps(plan, metadata.readerState).map(({ name }) => name);
  if (was.length === is.length && was.every((name, i) => name === is[i])) return;
  const [before, now] = [was, is].map((names) => (names.length > 0 ? listOf(names) : 'no step'));
  throw mismatch(location, `its group repartitions rows for ${before}, and this job needs that for ${now}`);
}

export function checkPartitions({ topic, partitions }: GroupMetadata, found: number, location: string): void {
  if (found === partitions) return;
  throw new MillraceError(
    'CHECKPOINT_MISMATCH',
    `The topic ${quote(topic)} has ${plural(found, 'partition')}, and had ${partitions} when the group in ${location} began. Keys have moved away from the tasks that have their state.\n` +
      'Start a group with a new name, checkpoint and output. It reads the topic from its start, or from startAt (--start-at), and with keyColumn from a time after the change.',
  );
}
