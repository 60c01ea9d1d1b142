// Makes one job of the queries of a SELECT, an INSERT or a statement set.
import { freeName } from '../base/names.js';
import { toList } from '../base/options.js';
import type { SinkProvider } from '../contracts/sink.js';
import { chainOf, type GraphNode, rewriteGraph } from '../engine/graph.js';
import type { QueryPlan } from '../engine/plan.js';
import { Chain, type ChainInput } from '../stream/chain.js';
import { planOutputs, type WriteOptions } from '../stream/job.js';
import { planStreams } from '../stream/plan-streams.js';
import { fieldExpression } from './expressions/expression.js';
import { type OutputField, projectOperator } from './plan/evaluate.js';
import type { JobContext } from './plan/job-context.js';
import { fieldFor, isBounded, type Relation, waitingFor } from './plan/relation.js';
import { unsupported } from './syntax/tokens.js';
import type { Connector } from './tables/connector.js';
import { STRING } from './values/types.js';

/** A query with the columns of its sink. */
export interface Target {
  /** The name of the job's output. */
  readonly name: string;
  readonly at: number;
  readonly relation: Relation;
  readonly write: Connector['write'];
  /** The name of the table. Absent for a SELECT. */
  readonly table?: string;
  /** The columns that are NOT NULL. */
  readonly required?: readonly string[];
  readonly isConstant?: boolean;
}

export interface Output extends Target {
  readonly node: GraphNode;
  readonly sink: SinkProvider;
  /** The default checkpoint of a sink that has no folder. */
  readonly checkpoint?: string;
}

export function outputOf(target: Target): Output {
  const { relation, at, required = [], isConstant = false } = target;
  const { columns, settings, changelog } = relation;
  const interval = columns.find(({ expression }) => expression.type.kind.startsWith('INTERVAL'));
  if (interval) throw unsupported(interval.expression.at, 'An INTERVAL as a column');
  const op = changelog && {
    name: freeName('op', new Set(columns.map(({ name }) => name))),
    expression: fieldExpression(changelog.rowKind.name, STRING, at),
  };
  const fields = [...toList(op), ...columns].map(({ name, expression }): OutputField => {
    return [{ ...fieldFor(name, expression), nullable: !required.includes(name) }, expression];
  });
  const node = chainOf([projectOperator(fields, settings.locate)], relation.chain.node);
  const types = columns.map(({ name, expression }) => ({ name, type: expression.type }));
  return { ...target, node, ...target.write({ columns: types, rowKind: op?.name, isConstant, settings }) };
}

export function planJob(job: JobContext, outputs: readonly Output[]): (options: WriteOptions) => QueryPlan {
  const relations = outputs.map(({ relation }) => relation);
  const streams = new Set(relations.flatMap(({ scans }) => scans));
  const triggers = [...streams].flatMap(({ trigger }) => trigger ?? []);
  const ends = triggers.length === 0;
  const stuck = outputs.find(({ relation }) => !ends && isBounded(relation) && relation.waitsFor);
  if (stuck)
    throw unsupported(
      stuck.at,
      'In a statement set whose input does not end, a query that waits for the end of its own',
      'Run it as a statement before the set.',
    );
  const waitsFor = waitingFor(relations.map((relation) => relation.waitsFor));
  // A drain is final, so a job that holds no rows back avoids it, and can go on with more input later.
  const trigger = ends ? (waitsFor ? 'drain' : 'availableNow') : Math.min(...triggers);
  // Unless a step waits for the watermark, none is made, and rows arrive in the order of the input, as in Flink.
  const isWatched = waitsFor === 'watermark';
  const leftOut = new Set(isWatched ? [] : [...job.watermarks.values()].flatMap(({ operators }) => operators));
  const inputs = job.scans.map((scan): ChainInput => {
    const { name, source, specs } = scan;
    const time = specs.find((spec) => spec.name === job.watermarks.get(scan)?.field && spec.type === 'timestamp')?.name;
    // Like a backfill, a bounded table beside others that go on is read to its end, and then holds no watermark back.
    const isBackfill = !ends && streams.has(scan) && scan.trigger === undefined;
    return {
      name,
      source,
      columns: specs,
      time,
      keepsOrder: !isWatched || !streams.has(scan),
      isTable: job.lookedUp.has(scan),
      isBackfill,
    };
  });
  const graph = rewriteGraph(new Map(outputs.map(({ name, node }) => [name, node])), (operator) =>
    leftOut.has(operator) ? [] : [operator],
  );
  const stream = planStreams(
    new Map(Array.from(graph, ([name, node]) => [name, new Chain({ fields: [], node, inputs })])),
  );
  const sinks = outputs.map(({ name, sink }) => ({ name, sinks: [sink] }));
  return (options) => planOutputs(stream, sinks, { ...options, trigger });
}
