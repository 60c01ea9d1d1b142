import { partitionOfKey } from '../connectors/kafka/client/wire/record.js';
import { splitOf } from '../connectors/kafka/source/reader-state.js';
import type { StateBudget } from '../contracts/context.js';
import type { KeyedStep, Operator } from '../contracts/operator.js';
import { DEFAULT_SOURCE, type ResolvedSchema, type Source } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import { chainOf, DEFAULT_OUTPUT, type GraphNode, graphOf } from '../engine/graph.js';
import { type QueryPlan, sinksOf } from '../engine/plan.js';
import { joinLocation } from '../storage/locations.js';
import { clientOptionsOf, type GroupMetadata, resolvedSchemaOf, stagesOf } from './group-metadata.js';
import { partitionSource } from './partition-source.js';
import type { PartitionerCheck } from './partitioner-check.js';
import { shuffleSource } from './shuffle/receiver.js';
import { shuffleSink } from './shuffle/sender.js';
import { parseTask, taskName } from './stages.js';
import { watermarkPropagationOf } from './watermark-propagation.js';

// The tasks of a process keep the decoding threads busy between them, so each needs to read only a little ahead.
const READ_AHEAD_SHARE = 1 / 8;
// Another task's function may have blocked the thread until a server's answer timed out.
const SPARE_RETRIES = 2;

/** What the running tasks of one process share. */
export interface GroupContext {
  readonly root: Storage;
  readonly partitionerCheck: PartitionerCheck;
  readonly stateBudget: StateBudget;
}

/** The part of a job that one task runs, as a query of its own. Without `group`, it can only read old batches again. */
export function planTask(plan: QueryPlan, metadata: GroupMetadata, task: string, group?: GroupContext): QueryPlan {
  const [stage, partition] = parseTask(task);
  const { partitions, shuffles } = metadata;
  const firstSchema = resolvedSchemaOf(plan, metadata.readerState);
  const stages = stagesOf(plan, firstSchema);
  const { step } = stages[stage];
  const shuffle = shuffles.at(stage);
  const watermarks = watermarkPropagationOf(stages);
  const hasIdleTimeout = watermarks?.idleAfter !== undefined;

  function firstStage(resolvedSchema: ResolvedSchema): GraphNode {
    const guarded = (operator: Operator): Operator[] =>
      group && operator.keyedStep
        ? [group.partitionerCheck.guard(operator.keyedStep.key[0], partition), operator]
        : [operator];
    const { operators } = stagesOf(plan, resolvedSchema)[0];
    return chainOf([...operators.flatMap(guarded), ...(watermarks?.added ?? [])]);
  }

  function laterStage(resolvedSchema: ResolvedSchema): GraphNode {
    const upstream = stages.slice(0, stage).flatMap(({ operators }) => operators);
    return chainOf(stagesOf(plan, resolvedSchema)[stage].operators, {
      kind: 'source',
      name: DEFAULT_SOURCE,
      // The senders have applied the delay, and say when they are idle.
      watermark: watermarks && { delay: 0, idleAfter: hasIdleTimeout ? 0 : undefined },
      upstreamBuffers: upstream.some(({ outputWatermark }) => outputWatermark),
    });
  }

  function shuffledInput({ fields }: KeyedStep): Source {
    const nameOf = (sender: number) => (stage === 1 ? splitOf(metadata.topic, sender) : taskName(stage - 1, sender));
    return shuffleSource({
      options: clientOptionsOf(plan, shuffles[stage - 1].topic),
      partition,
      resolvedSchema: { ...firstSchema, fields },
      senders: Array.from({ length: partitions }, (_, sender) => nameOf(sender)),
      hasIdleTimeout,
      inputTopic: metadata.topic,
    });
  }

  const sink =
    shuffle &&
    shuffleSink({
      options: clientOptionsOf(plan, shuffle.topic),
      partitions,
      columns: shuffle.columns,
      from: partition,
      forwarding: watermarks && {
        // Only a task that reads the job's own topic can be idle.
        idleAfter: stage === 0 ? watermarks.idleAfter : undefined,
        hasState: step !== undefined,
        followsClock: watermarks.followsClock,
      },
    });
  return {
    ...plan,
    checkpoint: joinLocation(plan.checkpoint ?? '', 'tasks', task),
    // A process with all tasks then needs about the memory of a single query. Later stages limit batches by bytes.
    batchRows: Math.ceil(plan.batchRows / (stage === 0 ? partitions : 1)),
    sources: [
      {
        name: DEFAULT_SOURCE,
        schema: plan.sources[0].schema,
        source:
          stage === 0 ? partitionSource(plan, metadata, partition, group?.root) : shuffledInput(step as KeyedStep),
      },
    ],
    graphFor: (resolvedSchema) => graphOf((stage === 0 ? firstStage : laterStage)(resolvedSchema)),
    outputs: [{ name: DEFAULT_OUTPUT, sinks: sink ? [sink] : sinksOf(plan) }],
    stateBudget: group?.stateBudget,
    readAheadShare: READ_AHEAD_SHARE,
    spareRetries: SPARE_RETRIES,
    ownsKey: (key) => partitionOfKey(key, partitions) === partition,
    // Initial state has to be loaded, and the next stage has to hear of a partition that is idle from the start.
    startsWithoutInput: step?.hasInitialState || (stage === 0 && shuffle && hasIdleTimeout),
  };
}
