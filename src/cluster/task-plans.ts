import type { KeyedStep, Operator } from '../contracts/operator.js';
import type { Source } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import type { QueryPlan } from '../engine/plan.js';
import { partitionOfKey } from '../formats/kafka/record.js';
import { joinLocation } from '../storage/locations.js';
import { type GroupMetadata, optionsOf, resolvedSchemaOf, stagesOf } from './group-metadata.js';
import { behindSlowestPartition, observeProgress, PROGRESS_RULE, progressColumnOf } from './partition-progress.js';
import { partitionSource } from './partition-source.js';
import type { PartitionerCheck } from './partitioner-check.js';
import { Marking } from './shuffle/marking.js';
import { shuffleSource } from './shuffle/receiver.js';
import { shuffleSink } from './shuffle/sender.js';
import { parseTask, type Stage, taskName } from './stages.js';

/** What running tasks settle among themselves. */
export interface GroupContext {
  readonly root: Storage;
  readonly partitionerCheck: PartitionerCheck;
}

/** The part of a job that one task runs, as a query of its own. Without `accords`, it only reads old batches again. */
export function planTask(plan: QueryPlan, metadata: GroupMetadata, task: string, group?: GroupContext): QueryPlan {
  const { root, partitionerCheck } = group ?? {};
  const [index, partition] = parseTask(task);
  const { partitions, shuffles } = metadata;
  const stages = stagesOf(plan, resolvedSchemaOf(plan, metadata.readerState));
  const { step } = stages[index];
  const ownRule = stages[0].operators.find((operator) => operator.watermark)?.watermark;
  const progress = ownRule ? undefined : progressColumnOf(stages);
  const rule = progress === undefined ? ownRule : PROGRESS_RULE;
  const idles = rule?.idleAfter !== undefined;
  const marking = new Marking(index === 0 ? rule?.idleAfter : undefined, step !== undefined, rule === ownRule);
  const shuffle = shuffles.at(index);
  // It stands in for withWatermark, and for the steps that hold rows in earlier stages.
  const inherited: Operator = {
    watermark: rule && { delay: 0, idleAfter: idles ? 0 : undefined },
    outputWatermark: holdsRows(stages.slice(0, index)) ? (_, watermark) => watermark : undefined,
    run: (input) => input,
  };
  const owns = (key: Uint8Array): boolean => partitionOfKey(key, partitions) === partition;
  const adapt = (operator: Operator): Operator[] => {
    if (progress !== undefined && index > 0 && operator.expiresByNewest) return [behindSlowestPartition(operator)];
    if (operator.hasInitialState)
      return [{ ...operator, run: (input, context) => operator.run(input, { ...context, owns }) }];
    return partitionerCheck && index === 0 && operator.begins
      ? [partitionerCheck.guard(operator.begins.key[0], partition), operator]
      : [operator];
  };
  return {
    ...plan,
    checkpoint: joinLocation(plan.checkpoint ?? '', 'tasks', task),
    // So that a process with all tasks needs about the memory of a lone query. Later stages go by bytes.
    batchRows: Math.ceil(plan.batchRows / (index === 0 ? partitions : 1)),
    source:
      index === 0
        ? partitionSource(plan, metadata, {
            partition,
            root,
            onOpen: (reader) => marking.follow(() => reader.positionOf(partition)),
          })
        : receiverOf(plan, metadata, task, step as KeyedStep, idles),
    operatorsFor(resolvedSchema) {
      const own = stagesOf(plan, resolvedSchema)[index].operators.flatMap(adapt);
      const operators =
        index > 0 ? [inherited, ...own] : progress === undefined ? own : [...own, observeProgress(progress)];
      return shuffle && rule ? marking.around(operators) : operators;
    },
    sinks: shuffle
      ? [
          shuffleSink({
            options: optionsOf(plan, shuffle.topic),
            partitions,
            columns: shuffle.columns,
            from: partition,
            marking,
          }),
        ]
      : plan.sinks,
    needsNoInput: step?.hasInitialState || (index === 0 && shuffle && idles),
  };
}

function holdsRows(stages: readonly Stage[]): boolean {
  return stages.some(({ operators }) => operators.some((operator) => operator.outputWatermark));
}

function receiverOf(
  plan: QueryPlan,
  metadata: GroupMetadata,
  task: string,
  { fields }: KeyedStep,
  idles: boolean,
): Source {
  const [index, partition] = parseTask(task);
  return shuffleSource({
    options: optionsOf(plan, metadata.shuffles[index - 1].topic),
    partition,
    resolvedSchema: { ...resolvedSchemaOf(plan, metadata.readerState), fields },
    senders: Array.from({ length: metadata.partitions }, (_, sender) =>
      index === 1 ? `${metadata.topic}[${sender}]` : taskName(index - 1, sender),
    ),
    idles,
    input: metadata.topic,
  });
}
