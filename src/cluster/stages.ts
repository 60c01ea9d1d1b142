// Cuts a job's graph into stages. Each input topic begins one, and so does each stateful step that needs its rows
// repartitioned. Any other step runs wherever its input does, so one behind a union may run in several stages.
import { MillraceError } from '../base/errors.js';
import { quote } from '../base/text.js';
import type { KeyedStep, Operator } from '../contracts/operator.js';
import {
  chainOf,
  type Graph,
  type GraphNode,
  nodesOf,
  operatorsOf,
  type SourceNode,
  type StepNode,
  sourceNamesOf,
  streamInputsOf,
  type UnionNode,
  watermarkRuleOf,
} from '../engine/graph.js';
import type { InputTopic } from './input-topics.js';
import { isLookup, LookupTables, tableNamesOf } from './lookup-tables.js';
import { propagateWatermark, type WatermarkPropagation } from './watermark-propagation.js';

/** Steps that one task can run, since all rows of a key are in the task's partition. */
export interface Stage {
  /** A stage either reads a topic of the job, or begins with a stateful step and reads its `inputs`. */
  readonly topic?: InputTopic;
  readonly step?: KeyedStep;
  readonly inputs: Shuffle[];
  /** What it sends to later stages. */
  readonly shuffles: Shuffle[];
  /** The last nodes of the job's outputs that get rows from this stage. */
  readonly outputs: Map<string, GraphNode>;
  /** The first operators of the stateful steps that rely on the topic's own partitioning. */
  readonly unshuffled: Set<Operator>;
}

/** The rows that one stage sends to another, through a repartition topic of their own. */
export interface Shuffle {
  readonly from: Stage;
  readonly to: Stage;
  /** The node in `from` whose rows are sent. */
  readonly last: GraphNode;
  /** The node in `to` at which they arrive. */
  readonly source: SourceNode;
  /** Undefined if the rows need no watermark. */
  readonly watermarks: WatermarkPropagation | undefined;
}

/** A node's copy in each stage that runs it. */
type Copies = ReadonlyMap<Stage, GraphNode>;

/** Tasks are named `<stage>.<partition>`. */
export function taskName(stage: number, partition: number): string {
  return `${stage}.${partition}`;
}

export function parseTask(task: string): [stage: number, partition: number] {
  const [stage, partition] = task.split('.').map(Number);
  return [stage, partition];
}

/** The names of all tasks, by stage. */
export function tasksOf(partitionsByStage: readonly number[]): string[][] {
  return partitionsByStage.map((length, stage) => Array.from({ length }, (_, partition) => taskName(stage, partition)));
}

/** The names of the sources that the stage reads whole, for its lookups. */
export function tablesOf({ outputs, shuffles }: Stage): string[] {
  return [...new Set([...outputs.values(), ...shuffles.map(({ last }) => last)].flatMap(tableNamesOf))];
}

/** The name that a stage's topic has among the sources of its tasks. */
export function streamNameOf({ outputs, shuffles }: Stage): string {
  const [node] = [...outputs.values(), ...shuffles.map(({ last }) => last)];
  return sourceNamesOf(node, streamInputsOf)[0];
}

/** Whether the records of rows that go to this stage name their sender. No change of a job that a group allows alters it. */
export function tellsSendersApart({ inputs }: Stage): boolean {
  return inputs.length > 1;
}

/** Whether the stage pauses a sender that is ahead. That helps only where rows wait for a watermark that all inputs have. */
export function pacesSenders(stage: Stage): boolean {
  const { inputs, outputs, shuffles } = stage;
  const operators = [...outputs.values(), ...shuffles.map(({ last }) => last)].flatMap(operatorsOf);
  return (
    tellsSendersApart(stage) &&
    inputs.every(({ watermarks }) => watermarks?.followsClock) &&
    operators.some(({ followsWatermark }) => followsWatermark)
  );
}

/** The stages of `topics` come first, in their order. Each other stage comes after those that it reads. */
export function cutIntoStages(graph: Graph, topics: readonly InputTopic[]): Stage[] {
  return new StageCutter(graph, topics).cut();
}

class StageCutter {
  private readonly stages: Stage[];
  private readonly tables: LookupTables;
  private readonly copies = new Map<GraphNode, Copies>();

  constructor(
    private readonly graph: Graph,
    topics: readonly InputTopic[],
  ) {
    this.stages = topics.map((topic) => newStage({ topic }));
    this.tables = new LookupTables(graph);
  }

  cut(): Stage[] {
    for (const node of nodesOf(this.graph, streamInputsOf)) this.copies.set(node, this.place(node));
    for (const [name, node] of this.graph)
      for (const [stage, copy] of this.copiesOf(node)) stage.outputs.set(name, copy);
    return this.stages;
  }

  private copiesOf(node: GraphNode): Copies {
    return this.copies.get(node) as Copies;
  }

  private place(node: GraphNode): Copies {
    if (node.kind === 'union') return this.placeUnion(node);
    if (node.kind === 'step') return this.placeStep(node);
    const source = { ...node, name: this.tables.freeName(node.name) };
    return new Map(this.stages.flatMap((stage) => (stage.topic?.name === node.name ? [[stage, source]] : [])));
  }

  private placeUnion(union: UnionNode): Copies {
    const streams = streamInputsOf(union).map((input) => this.copiesOf(input));
    const table = union.hasTable ? [this.tables.copyOf(union.inputs[0])] : [];
    const copyIn = (stage: Stage): GraphNode => {
      const inputs = [...table, ...streams.flatMap((copies) => copies.get(stage) ?? [])];
      return inputs.length > 1 ? { ...union, inputs } : inputs[0];
    };
    return new Map(streams.flatMap((copies) => Array.from(copies.keys(), (stage) => [stage, copyIn(stage)] as const)));
  }

  private placeStep(node: StepNode): Copies {
    const { operator } = node;
    const inputs = this.copiesOf(node.input);
    const [first] = inputs.keys();
    if (operator.watermark) for (const stage of inputs.keys()) checkWatermarkPlace(stage);
    if (operator.keyedStep && !isLookup(node)) {
      if (inputs.size > 1 || !isPartitionedByKey(node, first)) return this.beginStage(node);
      first.unshuffled.add(operator);
    }
    return new Map(Array.from(inputs, ([stage, input]) => [stage, { ...node, input }]));
  }

  private beginStage(node: StepNode): Copies {
    const { graph, tables } = this;
    const step = node.operator.keyedStep as KeyedStep;
    const stage = newStage({ step });
    const senders = this.copiesOf(node.input);
    const later = nodesOf(graph, streamInputsOf).flatMap((each) =>
      each.kind === 'step' && nodesOf(each, streamInputsOf).includes(node) ? each.operator : [],
    );
    for (const [from, last] of senders) {
      const taken = stage.inputs.map(({ source }) => source.name);
      const name = tables.freeName(senders.size > 1 ? nameOf(from) : undefined, taken);
      const watermarks = propagateWatermark(last, from.inputs, { fields: step.fields, operators: later });
      const source = arrivalOf(name, last, watermarks);
      const shuffle = { from, to: stage, last: chainOf(watermarks?.added ?? [], last), source, watermarks };
      from.shuffles.push(shuffle);
      stage.inputs.push(shuffle);
    }
    this.stages.push(stage);
    const inputs = stage.inputs.map(({ source }) => source);
    return new Map([[stage, chainOf([node.operator], inputs.length > 1 ? { kind: 'union', inputs } : inputs[0])]]);
  }
}

function newStage(beginning: Pick<Stage, 'topic' | 'step'>): Stage {
  return { ...beginning, inputs: [], shuffles: [], outputs: new Map(), unshuffled: new Set() };
}

/** The node at which the rows of `last` arrive in the next stage. */
function arrivalOf(name: string, last: GraphNode, watermarks: WatermarkPropagation | undefined): SourceNode {
  const buffers = (node: GraphNode): unknown =>
    node.kind === 'step' ? node.operator.outputWatermark : node.kind === 'source' && node.upstreamBuffers;
  const delays = nodesOf(last, streamInputsOf).flatMap((node) => {
    const rule = watermarkRuleOf(node);
    return rule ? (rule.senderDelay ?? rule.delay) : [];
  });
  return {
    kind: 'source',
    name,
    // The senders have applied the delay, and say when they are idle.
    watermark: watermarks && {
      delay: 0,
      senderDelay: Math.max(0, ...delays),
      idleAfter: watermarks.idleAfter === undefined ? undefined : 0,
    },
    upstreamBuffers: nodesOf(last, streamInputsOf).some(buffers),
  };
}

/** The name of the stage's source, or of its step. */
function nameOf({ topic, step }: Stage): string {
  return topic?.name ?? (step as KeyedStep).name;
}

// A value of another type has several spellings, which a producer would hash to different partitions.
const CANONICAL_TYPES = ['string', 'int', 'bigint'];

/**
 * Whether this is the first stateful step on rows that come straight from a topic, and has the key of its records.
 * Initial state rules that out, since a key's partition is not known until records have shown the partitioner.
 */
function isPartitionedByKey({ operator, input }: StepNode, { topic }: Stage): boolean {
  const { key, fields, hasInitialState } = operator.keyedStep as KeyedStep;
  const keyColumn = topic?.source.options.keyColumn;
  const field = fields.find(({ name }) => name === keyColumn);
  const isPlain = (node: GraphNode): boolean =>
    node.kind === 'step' ? !node.operator.keyedStep || isLookup(node) : streamInputsOf(node).length <= 1;
  return (
    key.length === 1 &&
    key[0] === keyColumn &&
    CANONICAL_TYPES.includes(field?.logical?.kind ?? field?.type ?? '') &&
    !hasInitialState &&
    nodesOf(input, streamInputsOf).every(isPlain)
  );
}

function checkWatermarkPlace(stage: Stage): void {
  if (!stage.step) return;
  const earlier = stage.inputs.find(({ from }) => from.step);
  if (earlier) checkWatermarkPlace(earlier.from);
  throw new MillraceError(
    'INVALID_OPTION',
    `In a group, withWatermark has to come before ${quote(stage.step.name)}, where rows are repartitioned. After that, their times no longer show how far each partition has got. Move it up.`,
  );
}
