import { MillraceError } from '../base/errors.js';
import type { RetryContext } from '../base/retry.js';
import { sleep } from '../base/rx.js';
import { putIfAbsent, readDocument } from '../checkpoint/documents.js';
import { START } from '../checkpoint/log-files.js';
import { Cluster } from '../connectors/kafka/client/cluster.js';
import type { TopicMetadata } from '../connectors/kafka/client/read-requests.js';
import { Topic, topicNotFound } from '../connectors/kafka/client/topic.js';
import { KafkaReader } from '../connectors/kafka/source/reader.js';
import type { KafkaReaderState, PinnedStart, SchemaState } from '../connectors/kafka/source/reader-state.js';
import type { SharedStorage } from '../contracts/storage.js';
import { refuseUnreadable } from '../engine/bad-rows.js';
import type { QueryPlan } from '../engine/plan.js';
import { listDurably } from '../storage/storage.js';
import {
  checkGroupMetadata,
  checkPartitions,
  type GroupMetadata,
  newMetadata,
  proposeMetadata,
  readGroupMetadata,
  type StoredTopic,
  shufflePartitionsOf,
  storedTopicsOf,
  topicsByStage,
} from './group-metadata.js';
import { type InputTopic, inputTopicsOf, startDocumentOf, topicsOf } from './input-topics.js';
import { shuffleGone } from './shuffle/receiver.js';

const SAMPLE_ROWS = 100_000;
const SAMPLE_MILLIS = 500;
// 8 MB is the largest message that hosted clusters commonly allow.
const SHUFFLE_SETTINGS = {
  config: { 'cleanup.policy': 'delete' },
  tuning: { 'max.message.bytes': String(8 * 2 ** 20) },
};

interface BootstrapContext extends RetryContext {
  readonly root: SharedStorage;
  /** The id that the group gets if it is new. */
  readonly queryId: string;
  /** Called while schema inference waits for input. */
  onWait(): void;
}

/**
 * Reads `group.json` or writes it, and creates the repartition topics. Undefined if the run ends before there is input
 * to infer a schema from.
 */
export async function loadOrCreateMetadata(
  plan: QueryPlan,
  context: BootstrapContext,
): Promise<GroupMetadata | undefined> {
  const { root } = context;
  const location = root.locate('');
  await root.sharing.checkConditionalWrites();
  const metadata = (await readGroupMetadata(root)) ?? (await createMetadata(plan, context));
  if (!metadata) return undefined;
  checkGroupMetadata(metadata, plan, location);
  const topics = topicsByStage(plan, metadata);
  for (const [stage, stored] of storedTopicsOf(metadata).entries())
    checkPartitions(stored, (await describeTopic(topics[stage], context, stored)).leaders.length, location);
  await createShuffleTopics(metadata, topics[0], context);
  // Tasks begin at different times, and must all find the same rows in a table.
  for (const topic of plan.sources.filter(({ isTable }) => isTable).flatMap(topicsOf))
    if ((topic.source.options.startAt ?? 'earliest') !== 'earliest')
      await sampleTopic(topic, startDocumentOf(topic), plan, context);
  return metadata;
}

async function createMetadata(plan: QueryPlan, context: BootstrapContext): Promise<GroupMetadata | undefined> {
  const topics = inputTopicsOf(plan);
  const isOnly = topics.length === 1;
  const stored: StoredTopic[] = [];
  for (const topic of topics) {
    const initial = await sampleTopic(topic, isOnly ? START : startDocumentOf(topic), plan, context);
    if (!initial) return undefined;
    const { id, leaders, brokers } = await describeTopic(topic, context);
    stored.push({
      source: isOnly ? undefined : topic.name,
      topic: topic.source.options.topic,
      partitions: leaders.length,
      readerState: { ...initial.readerState, origin: { id, brokers } },
      start: initial.start,
    });
  }
  return proposeMetadata(context.root, newMetadata(plan, context.queryId, stored));
}

async function describeTopic(
  { source: { options } }: InputTopic,
  context: RetryContext,
  stored?: StoredTopic,
): Promise<Pick<TopicMetadata, 'id' | 'leaders' | 'replicas'> & { readonly brokers: string }> {
  const cluster = new Cluster(options, context, 'SOURCE_FAILED', stored?.readerState.origin.brokers);
  const topic = new Topic(cluster, options.topic, () => topicNotFound('INPUT_NOT_FOUND', options.topic, cluster));
  try {
    return { ...(await cluster.withRetry(() => topic.describe())), brokers: cluster.name };
  } finally {
    cluster.close();
  }
}

/** They lie in the cluster of the `first` stage's topic, and have as many replicas as it has. */
async function createShuffleTopics(
  metadata: GroupMetadata,
  first: InputTopic,
  context: BootstrapContext,
): Promise<void> {
  if (metadata.shuffles.length === 0) return;
  const partitions = shufflePartitionsOf(metadata);
  const { replicas } = await describeTopic(first, context, metadata);
  const settings = { partitions, replicas, ...SHUFFLE_SETTINGS };
  // Once tasks have run, a missing repartition topic has taken rows with it, and must not be created again.
  const isNew = (await listDurably(context.root, 'tasks')).length === 0;
  const cluster = new Cluster(first.source.options, context, 'SOURCE_FAILED', true);
  try {
    for (const { topic: name } of metadata.shuffles) {
      const topic = new Topic(cluster, name, () => shuffleGone(name, 'was deleted'));
      if (isNew)
        await cluster.withRetry(() => topic.create(settings, (cause) => cannotCreate(name, partitions, cause)));
      const found = (await cluster.withRetry(() => topic.describe())).leaders.length;
      if (found !== partitions) throw cannotCreate(name, partitions, `there is one with ${found} partitions.`);
    }
  } finally {
    cluster.close();
  }
}

/** Opens the whole topic as a single query would, so that all tasks get the same start and schema. */
async function sampleTopic(
  topic: InputTopic,
  startDocument: string,
  plan: QueryPlan,
  context: BootstrapContext,
): Promise<{ readerState: Omit<KafkaReaderState, 'origin'>; start?: readonly number[] } | undefined> {
  const { root, follows, stopping, scheduler } = context;
  let pinned = await readDocument<{ start: PinnedStart }>(root, startDocument);
  const reader = await KafkaReader.open(topic.source.options, {
    ...context,
    schema: topic.schema,
    batchRows: Math.min(plan.batchRows, SAMPLE_ROWS),
    positions: new Map(),
    readerState: undefined,
    ownFolders: [],
    label: undefined,
    pinned: pinned?.start,
    async pin(start) {
      pinned = await putIfAbsent(root, startDocument, { start: start as PinnedStart });
    },
  });
  try {
    let schema: SchemaState | undefined = reader.resolvedSchema && {};
    while (!schema) {
      await reader.poll('settled');
      const batch = await reader.next();
      if (batch && !reader.resolvedSchema) refuseUnreadable(batch);
      if (batch && reader.resolvedSchema) schema = { learnt: batch.readerState.learnt };
      else if (!follows || stopping.aborted) return undefined;
      else await sleep(SAMPLE_MILLIS, scheduler).then(context.onWait);
    }
    return { readerState: { ...schema, epochs: pinned?.start.epochs }, start: pinned?.start.offsets };
  } finally {
    await reader.close();
  }
}

function cannotCreate(topic: string, partitions: number, cause: string): MillraceError {
  return new MillraceError(
    'SINK_FAILED',
    `The topic ${topic}, through which the group repartitions its rows, cannot be created: ${cause}\nCreate it with ${partitions} partitions and cleanup.policy=delete.`,
  );
}
