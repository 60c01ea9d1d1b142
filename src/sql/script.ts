// Turns a script's statements into the same query plans that the typed builder makes.

import { suggest } from '../base/names.js';
import { quote } from '../base/text.js';
import type { ColumnBatch } from '../columns/batch.js';
import { directSink } from '../connectors/direct-sinks.js';
import type { Warn } from '../contracts/context.js';
import { DEFAULT_OUTPUT } from '../engine/graph.js';
import type { QueryPlan } from '../engine/plan.js';
import { joinLocation, resolveLocation } from '../storage/locations.js';
import type { WriteOptions } from '../stream/job.js';
import { planInsert } from './insert.js';
import { type Output, outputOf, planJob, type Target } from './outputs.js';
import type { Locate } from './plan/evaluate.js';
import { JobContext } from './plan/job-context.js';
import { type Catalog, type PlannerContext, planRelation, withEntry, withView } from './plan/queries.js';
import { checkComplete, type Settings, uniqueNames } from './plan/relation.js';
import { planUnionAll } from './plan/union.js';
import { SqlError, unsupported } from './syntax/tokens.js';
import type { Insert, Name, Option, Query, Statement } from './syntax/tree.js';
import { type Connector, styler } from './tables/connector.js';
import { MEMORY_SINK } from './tables/memory.js';
import { choiceOf, durationOf, locationOf, zoneOf } from './tables/options.js';
import { Table } from './tables/table.js';
import { STRING, type TypedColumn } from './values/types.js';

export interface ScriptOptions
  extends Pick<WriteOptions, 'checkpoint' | 'rejected' | 'batchRows' | 'strict' | 'stateStore'> {
  /** Makes the function that prints the rows of a bare SELECT. */
  printer(columns: readonly TypedColumn[]): (batch: ColumnBatch, warn: Warn) => Promise<void>;
  readonly printsJson?: boolean;
}

type PendingQuery = { readonly at: number; plan(options: WriteOptions): QueryPlan };

export class Script {
  /** Functions that empty the tables in memory. They are called at each start of the script. */
  readonly resets: (() => void)[] = [];
  private readonly queries: PendingQuery[] = [];
  private readonly tables = new Map<string, Table>();
  private readonly written = new Set<string>();
  private catalog: Catalog = new Map();
  private settings: Omit<Settings, 'job'>;
  private checkpointDir: string | undefined;

  constructor(
    private readonly options: ScriptOptions,
    locate: Locate,
  ) {
    this.settings = { isBatch: false, zone: undefined, ttl: undefined, idleAfter: undefined, locate };
  }

  /** Gives a plan for each SELECT, INSERT and statement set. The options `checkpoint` and `rejected` apply to the last alone. */
  compile(statements: readonly Statement[]): QueryPlan[] {
    for (const statement of mergeInserts(statements)) this.execute(statement);
    if (this.queries.length === 0) throw new SqlError(0, 'this script has no SELECT or INSERT, and so nothing to run.');
    const { checkpoint, rejected, batchRows, strict, stateStore } = this.options;
    return this.queries.map(({ at, plan: make }, i) => {
      const isLast = i === this.queries.length - 1;
      const plan = make({ batchRows, strict, stateStore, ...(isLast && { checkpoint, rejected }) });
      if (isLast || typeof plan.trigger !== 'number') return plan;
      const remedy = 'Run this one as the last of a script of its own.';
      throw unsupported(at, 'A statement after one whose input does not end', remedy);
    });
  }

  private execute(statement: Statement): void {
    switch (statement.kind) {
      case 'set':
        return this.set(statement);
      case 'query':
        return this.select(statement.query);
      case 'insert':
        return this.insert(statement);
      case 'statement set':
        return this.insertAll(statement.inserts, statement.at);
      case 'drop':
        return this.drop(statement.name, statement.ifExists);
    }
    const { name } = statement;
    if (this.catalog.has(name.text) && statement.ifNotExists) return;
    if (this.catalog.has(name.text))
      throw new SqlError(name.at, `there is a table or view ${quote(name.text)} already.`);
    if (statement.kind === 'view') {
      this.catalog = withView(this.catalog, statement);
      // The view is planned now, so that an error in it shows even if nothing reads it.
      this.catalog.get(name.text)?.({ ...this.settings, job: new JobContext() }, 0);
    } else {
      const table = new Table(statement, (reset) => this.resets.push(reset));
      this.tables.set(name.text, table);
      this.catalog = withEntry(this.catalog, name, (settings) => table.read(settings));
    }
  }

  private drop({ text, at }: Name, ifExists: boolean): void {
    if (!this.catalog.has(text) && !ifExists) throw new SqlError(at, `there is no table or view ${quote(text)}.`);
    this.tables.delete(text);
    this.catalog = new Map([...this.catalog].filter(([name]) => name !== text));
  }

  /** Applies a SET. Settings that are not named here only tune Flink, and are ignored. */
  private set(option: Option): void {
    const { key, value } = option;
    const change = (changed: Partial<Settings>): void => {
      this.settings = { ...this.settings, ...changed };
    };
    if (key.text === 'execution.runtime-mode')
      change({ isBatch: choiceOf(option, ['streaming', 'batch', 'automatic']) === 'batch' });
    else if (/^(?:table\.exec\.state\.ttl|sql\.state-ttl)$/.test(key.text))
      change({ ttl: durationOf(value) || undefined });
    else if (key.text === 'table.exec.source.idle-timeout') change({ idleAfter: durationOf(value) || undefined });
    else if (/^(?:table|sql)\.local-time-zone$/.test(key.text)) change({ zone: zoneOf(value) });
    else if (/^(?:execution\.checkpointing|state\.checkpoints)\.dir$/.test(key.text))
      this.checkpointDir = locationOf(value);
  }

  private select(query: Query): void {
    const write: Connector['write'] = ({ columns: types, rowKind, settings }) => {
      const all = rowKind === undefined ? types : [{ name: rowKind, type: STRING }, ...types];
      const style = styler(all, { format: this.options.printsJson ? 'json' : 'csv', times: 'shown' }, settings);
      const print = this.options.printer(all);
      return { sink: directSink<ColumnBatch>('stdout', (batch, _, { warn }) => print(style(batch), warn)) };
    };
    this.addJob(query.at, false, (context) => {
      const relation = planRelation(query, context);
      checkComplete(relation);
      const names = uniqueNames(relation.columns.map(({ name }) => name));
      const columns = relation.columns.map(({ expression }, i) => ({ name: names[i], expression }));
      return [{ name: DEFAULT_OUTPUT, at: query.at, relation: { ...relation, columns }, write }];
    });
  }

  private insert(insert: Insert): void {
    const isConstant = insert.query.kind === 'values';
    this.addJob(insert.table.at, false, (context) => [
      { ...this.targetOf([insert], context), name: DEFAULT_OUTPUT, isConstant },
    ]);
  }

  /** Each table that the set writes to is one output, under its name. */
  private insertAll(inserts: readonly Insert[], at: number): void {
    const names = new Set(inserts.map(({ table }) => table.text));
    const groups = Array.from(names, (name) => inserts.filter(({ table }) => table.text === name));
    this.addJob(at, true, (context) => groups.map((group) => this.targetOf(group, context)));
  }

  /** `inserts` all write to one table. */
  private targetOf(inserts: readonly Insert[], context: PlannerContext): Target {
    const { text: name, at } = inserts[0].table;
    const table = this.tables.get(name);
    if (!table) throw new SqlError(at, `there is no table ${quote(name)}.${suggest(name, [...this.tables.keys()])}`);
    const parts = context.settings.job.within(name, () => inserts.map((insert) => planInsert(insert, table, context)));
    const relation = parts.length === 1 ? parts[0] : planUnionAll(parts, at);
    const required = table.writable.flatMap((column) =>
      column.kind === 'physical' && !column.nullable ? column.name.text : [],
    );
    return { name, at, relation, write: table.connector.write, table: name, required };
  }

  private contextFor(job: JobContext): PlannerContext {
    return { catalog: this.catalog, settings: { ...this.settings, job }, depth: 0 };
  }

  private addJob(at: number, isSet: boolean, planTargets: (context: PlannerContext) => Target[]): void {
    let job = new JobContext({ isSet });
    let targets = planTargets(this.contextFor(job));
    // The names of sources and of state depend on whether there are several tables, which only planning shows.
    if (job.scans.length > 1) {
      job = new JobContext({ isSet, hasSeveralTables: true });
      targets = planTargets(this.contextFor(job));
    }
    const outputs = targets.map(outputOf);
    const defaultCheckpoint = this.claimLocations(outputs);
    const plan = planJob(job, outputs);
    this.queries.push({
      at,
      plan: ({ checkpoint = defaultCheckpoint, ...options }) => plan({ ...options, checkpoint }),
    });
  }

  /** Gives the job's default checkpoint, which goes by its first folder or topic. Undefined leaves it beside that folder. */
  private claimLocations(outputs: readonly Output[]): string | undefined {
    const stored = outputs.filter(({ sink, checkpoint }) => (sink.folder ?? checkpoint) !== undefined);
    for (const { sink, checkpoint, at } of stored) {
      const location = resolveLocation((sink.folder ?? checkpoint) as string);
      if (this.written.has(location))
        throw unsupported(
          at,
          'A second INSERT into one folder, topic or jdbc table',
          'Each belongs to one query, or to one table of a statement set.',
        );
      this.written.add(location);
    }
    if (stored.length === 0) return undefined;
    const inMemory = outputs.find(({ sink }) => sink.type === MEMORY_SINK);
    if (inMemory)
      throw unsupported(
        inMemory.at,
        'A table in memory beside a folder, a topic or a jdbc table in one statement set',
        'A second run would go on from the checkpoint, and leave it empty. Fill it by a statement of its own.',
      );
    const [{ table, checkpoint }] = stored;
    if (this.checkpointDir === undefined || table === undefined) return checkpoint;
    return joinLocation(this.checkpointDir, encodeURIComponent(table).replaceAll('.', '%2E'));
  }
}

/** Merges consecutive INSERTs of VALUES into the same columns, so that they run as one query. */
function mergeInserts(statements: readonly Statement[]): Statement[] {
  const targetOf = ({ table, columns = [] }: Insert): string =>
    JSON.stringify([table, ...columns].map(({ text }) => text));
  const merged: Statement[] = [];
  for (const next of statements) {
    const last = merged.at(-1);
    if (
      last?.kind === 'insert' &&
      next.kind === 'insert' &&
      last.query.kind === 'values' &&
      next.query.kind === 'values' &&
      targetOf(last) === targetOf(next)
    )
      for (const row of next.query.rows) last.query.rows.push(row);
    else merged.push(next);
  }
  return merged;
}
