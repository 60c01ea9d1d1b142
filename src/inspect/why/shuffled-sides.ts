// In a group, both sides of a join are shuffled in the join's tagged columns. A person is shown a row's own.
import { type ColumnBatch, columnNamed } from '../../columns/batch.js';
import type { Operator } from '../../contracts/operator.js';
import { type Graph, type GraphNode, inputsOf, stepsOf } from '../../engine/graph.js';
import { jsonLine } from '../../formats/json/write.js';
import type { SourceRows } from './traces.js';

/** Leaves the rows as they are unless the task's `stage` begins with a join of the `job`. */
export function withOwnColumns(shuffled: SourceRows, stage: Graph, job: Graph): SourceRows {
  const first = stepsOf(stage).find(({ input }) => input.kind !== 'step' && leadsFrom(input, shuffled.name));
  const name = first?.operator.keyedStep?.name;
  const join = stepsOf(job).find(({ operator }) => name !== undefined && operator.keyedStep?.name === name);
  const sides = join?.input.kind === 'union' ? join.input.inputs : [];
  const tags = sides.flatMap((node) => (node.kind === 'step' && node.operator.inputColumnOf ? node.operator : []));
  const { rows } = shuffled;
  // The column that tells the side is the only one that neither side has.
  const side = rows.fields.findLast((field) => tags.every((tag) => tag.inputColumnOf?.(field.name) === undefined));
  if (tags.length !== 2 || side?.type !== 'boolean') return shuffled;
  const lines = tags.map((tag) => jsonLine(ownColumnsOf(rows, tag), true));
  const sideOf = columnNamed(rows, side.name).values as Uint8Array;
  return { ...shuffled, timeColumn: join?.operator.state?.time, lineOf: (row) => lines[sideOf[row]](row) };
}

function leadsFrom(node: GraphNode, source: string): boolean {
  return [node, ...inputsOf(node)].some((each) => each.kind === 'source' && each.name === source);
}

function ownColumnsOf(tagged: ColumnBatch, tag: Operator): ColumnBatch {
  const names = tagged.fields.map(({ name }) => tag.inputColumnOf?.(name));
  const own = names.flatMap((name, at) => (name !== undefined && names.indexOf(name) === at ? { name, at } : []));
  return {
    ...tagged,
    fields: own.map(({ name, at }) => ({ ...tagged.fields[at], name })),
    columns: own.map(({ at }) => tagged.columns[at]),
  };
}
