import { MillraceError } from '../base/errors.js';
import type { RetryContext } from '../base/retry.js';
import { sleep } from '../base/rx.js';
import { putIfAbsent, readDocument } from '../checkpoint/documents.js';
import { START } from '../checkpoint/log-files.js';
import { Cluster } from '../connectors/kafka/client/cluster.js';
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
  proposeMetadata,
  readGroupMetadata,
  shuffledSteps,
  sourceOptionsOf,
} from './group-metadata.js';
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
  const { root, queryId } = context;
  const options = sourceOptionsOf(plan);
  await root.sharing.checkConditionalWrites();
  const stored = await readGroupMetadata(root);
  const cluster = new Cluster(options, context, 'SOURCE_FAILED', stored?.readerState.origin.brokers);
  const source = new Topic(cluster, options.topic, () => topicNotFound('INPUT_NOT_FOUND', options.topic, cluster));
  try {
    if (stored) checkGroupMetadata(stored, plan, root.locate(''));
    const initial = stored ?? (await sampleTopic(plan, context));
    if (!initial) return undefined;
    const { id, leaders, replicas } = await cluster.withRetry(() => source.describe());
    const readerState = { ...initial.readerState, origin: { id, brokers: cluster.name } };
    const group = plan.group as string;
    const metadata: GroupMetadata =
      stored ??
      (await proposeMetadata(root, {
        queryId,
        group,
        topic: options.topic,
        partitions: leaders.length,
        readerState,
        start: initial.start,
        shuffles: shuffledSteps(plan, readerState).map(({ name, key }, i) => ({
          topic: `millrace-${group}-${queryId.slice(0, 8)}-${i + 1}`,
          step: name,
          columns: key,
        })),
      }));
    checkGroupMetadata(metadata, plan, root.locate(''));
    checkPartitions(metadata, leaders.length, root.locate(''));
    const settings = { partitions: metadata.partitions, replicas, ...SHUFFLE_SETTINGS };
    // Once tasks have run, a missing repartition topic has taken rows with it, and must not be created again.
    const isNew = (await listDurably(root, 'tasks')).length === 0;
    for (const { topic: name } of metadata.shuffles) {
      const topic = new Topic(cluster, name, () => shuffleGone(name, 'was deleted'));
      if (isNew) await cluster.withRetry(() => topic.create(settings, (cause) => cannotCreate(name, metadata, cause)));
      const found = (await cluster.withRetry(() => topic.describe())).leaders.length;
      if (found !== metadata.partitions) throw cannotCreate(name, metadata, `there is one with ${found} partitions.`);
    }
    return metadata;
  } finally {
    cluster.close();
  }
}

/** Opens the whole topic as a single query would, so that all tasks get the same start and schema. */
async function sampleTopic(
  plan: QueryPlan,
  context: BootstrapContext,
): Promise<{ readerState: Omit<KafkaReaderState, 'origin'>; start?: readonly number[] } | undefined> {
  const { root, follows, stopping, scheduler } = context;
  let pinned = await readDocument<{ start: PinnedStart }>(root, START);
  const reader = await KafkaReader.open(sourceOptionsOf(plan), {
    ...context,
    schema: plan.sources[0].schema,
    batchRows: Math.min(plan.batchRows, SAMPLE_ROWS),
    positions: new Map(),
    readerState: undefined,
    ownFolders: [],
    label: undefined,
    pinned: pinned?.start,
    async pin(start) {
      pinned = await putIfAbsent(root, START, { start: start as PinnedStart });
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

function cannotCreate(topic: string, { partitions }: GroupMetadata, cause: string): MillraceError {
  return new MillraceError(
    'SINK_FAILED',
    `The topic ${topic}, through which the group repartitions its rows, cannot be created: ${cause}\nCreate it with ${partitions} partitions and cleanup.policy=delete.`,
  );
}
