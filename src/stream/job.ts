import { basename, join, normalize, resolve } from 'node:path';
import { type Duration, parseDuration } from '../base/duration.js';
import { MillraceError } from '../base/errors.js';
import { repeated } from '../base/names.js';
import { checkChoice, checkCount, checkOptions, checkText, invalidOption, toList } from '../base/options.js';
import { rejectedToStandardError } from '../connectors/direct-sinks.js';
import { rejectedFolder } from '../connectors/files/sinks.js';
import type { Environment } from '../contracts/context.js';
import type { Sink } from '../contracts/sink.js';
import type { QueryPlan, Trigger } from '../engine/plan.js';
import { attachToProcess, realEnvironment } from '../engine/process.js';
import { type Query, RunningQuery } from '../engine/query.js';

export interface WriteOptions {
  /** The time between batches, a second by default. `'availableNow'` runs what is there and ends. `'drain'` also declares the input finished. */
  readonly trigger?: Duration | 'availableNow' | 'drain';
  /** By default `<dir>_checkpoint`, after the first file sink. With neither, nothing is kept. */
  readonly checkpoint?: string;
  /** The folder for rows that are set aside. By default `<dir>_rejected`, or else inside the checkpoint. */
  readonly rejected?: string;
  /** Names the query in its warnings. */
  readonly name?: string;
  /** The most rows in a batch, a million by default. */
  readonly batchRows?: number;
  /** Stops at a row that would be set aside. */
  readonly strict?: boolean;
  readonly stateStore?: 'memory';
  /** How many batches keep their plan, commit and state version. */
  readonly retainBatches?: number;
}

/** A description of a query, which does nothing until it is started. */
export class Job<In = unknown, Out = unknown> {
  /** For the compiler alone: absent at run time. */
  declare readonly phantom?: { input: In; output: Out };
  /** @internal */
  readonly plan: QueryPlan;

  /** @internal */
  constructor(plan: QueryPlan) {
    this.plan = plan;
  }

  /** Recovers from the checkpoint, and starts the query. SIGINT and SIGTERM then stop it cleanly. */
  start(): Promise<Query<Out>> {
    return this.launch({});
  }

  /** @internal */
  async launch(changes: { trigger?: Trigger; log?: Environment['log'] }): Promise<RunningQuery<Out>> {
    const environment = { ...realEnvironment, log: changes.log ?? realEnvironment.log };
    const query = await RunningQuery.start<Out>(
      { ...this.plan, trigger: changes.trigger ?? this.plan.trigger },
      environment,
    );
    attachToProcess(query, environment);
    return query;
  }
}

export type Flow = Pick<QueryPlan, 'source' | 'schema' | 'operatorsFor'>;

export function planQuery(flow: Flow, targets: Sink<never> | readonly Sink<never>[], options: WriteOptions): QueryPlan {
  checkOptions('writeStream', options, [
    'trigger',
    'checkpoint',
    'rejected',
    'name',
    'batchRows',
    'strict',
    'stateStore',
    'retainBatches',
  ]);
  const { trigger = 1000, name, batchRows = 1_000_000, strict = false, retainBatches = 10 } = options;
  for (const option of ['checkpoint', 'rejected', 'name'] as const)
    if (options[option] !== undefined) checkText(option, options[option]);
  checkCount('batchRows', batchRows, 1);
  checkCount('retainBatches', retainBatches, 1);
  checkChoice('stateStore', options.stateStore, ['memory']);
  const list = toList(targets);
  if (list.length === 0 || !list.every((sink) => sink?.kind === 'sink')) {
    throw invalidOption(
      'The first argument of writeStream',
      targets,
      "a sink such as toParquet('out'), or an array of sinks",
    );
  }
  const sinks = list.map((sink) => sink.target);
  const folders = sinks.flatMap((sink) => sink.folder ?? []);
  const checkpoint = options.checkpoint ?? beside(folders[0], '_checkpoint');
  const rejected = options.rejected ?? beside(folders[0], '_rejected') ?? (checkpoint && join(checkpoint, 'rejected'));
  checkDistinct([...folders, checkpoint, rejected]);
  const rejects = rejected === undefined ? rejectedToStandardError() : rejectedFolder(rejected);
  return {
    ...flow,
    name,
    sinks,
    rejects,
    checkpoint,
    trigger: parseTrigger(trigger),
    batchRows,
    strict,
    retainBatches,
  };
}

function parseTrigger(trigger: unknown): Trigger {
  if (trigger === 'availableNow' || trigger === 'drain') return trigger;
  if (typeof trigger === 'string' && !/\d/.test(trigger))
    throw invalidOption('trigger', trigger, "a duration such as '5 seconds', 'availableNow' or 'drain'");
  return parseDuration(trigger, 'trigger');
}

function beside(folder: string | undefined, suffix: string): string | undefined {
  if (folder === undefined) return undefined;
  const path = normalize(folder).replace(/(?<=.)[/\\]+$/, '');
  return (['.', '..'].includes(basename(path)) ? resolve(path) : path) + suffix;
}

function checkDistinct(folders: readonly (string | undefined)[]): void {
  const paths = folders.flatMap((folder) => (folder === undefined ? [] : [resolve(folder)]));
  const [twice] = repeated(paths);
  if (twice === undefined) return;
  throw new MillraceError(
    'INVALID_OPTION',
    `${twice} is named twice. Each sink, the checkpoint and the rejected rows need a folder of their own.`,
  );
}
