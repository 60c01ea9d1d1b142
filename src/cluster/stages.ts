import { MillraceError } from '../base/errors.js';
import { quote } from '../base/text.js';
import type { KeyedStep, Operator } from '../contracts/operator.js';
import { type Graph, nodesOf, operatorsOf } from '../engine/graph.js';

/** Consecutive operators that one task can run, since all rows of a key are in the task's partition. */
export interface Stage {
  readonly operators: readonly Operator[];
  /** The stage's stateful step. Every stage but the first begins with one. */
  readonly step: KeyedStep | undefined;
}

/** Tasks are named `<stage>.<partition>`. */
export function taskName(stage: number, partition: number): string {
  return `${stage}.${partition}`;
}

export function parseTask(task: string): [stage: number, partition: number] {
  const [stage, partition] = task.split('.').map(Number);
  return [stage, partition];
}

/** The names of all tasks, by stage. */
export function tasksOf(stages: number, partitions: number): string[][] {
  return Array.from({ length: stages }, (_, stage) =>
    Array.from({ length: partitions }, (_, partition) => taskName(stage, partition)),
  );
}

// A value of another type has several spellings, which a producer would hash to different partitions.
const CANONICAL_TYPES = ['string', 'int', 'bigint'];

/** Initial state rules this out, since a key's partition is not known until records have shown the partitioner. */
function isPartitionedByKey({ key, fields, hasInitialState }: KeyedStep, keyColumn: string | undefined): boolean {
  const field = fields.find(({ name }) => name === keyColumn);
  return (
    key.length === 1 &&
    key[0] === keyColumn &&
    CANONICAL_TYPES.includes(field?.logical?.kind ?? field?.type ?? '') &&
    !hasInitialState
  );
}

/** Cuts a job before each stateful step, except a first one whose key is the key of the topic's records. */
export function cutIntoStages(graph: Graph, keyColumn: string | undefined): Stage[] {
  if (graph.size > 1 || nodesOf(graph).some(({ kind }) => kind === 'union'))
    throw new Error('Only a chain can be cut into stages.');
  const stages: { operators: Operator[]; step: KeyedStep | undefined }[] = [{ operators: [], step: undefined }];
  for (const operator of operatorsOf(graph)) {
    const { keyedStep } = operator;
    const [first] = stages;
    if (keyedStep && stages.length === 1 && !first.step && isPartitionedByKey(keyedStep, keyColumn))
      first.step = keyedStep;
    else if (keyedStep) stages.push({ operators: [], step: keyedStep });
    const stage = stages[stages.length - 1];
    stage.operators.push(operator);
    if (!operator.watermark || stage === first) continue;
    throw new MillraceError(
      'INVALID_OPTION',
      `In a group, withWatermark has to come before ${quote(stages[1].step?.name ?? '')}, where rows are repartitioned. After that, their times no longer show how far each partition has got. Move it up.`,
    );
  }
  return stages;
}
