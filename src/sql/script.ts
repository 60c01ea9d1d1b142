// Turns a script's statements into the same query plans that the typed builder makes.

import { freeName, suggest } from '../base/names.js';
import { toList } from '../base/options.js';
import { quote } from '../base/text.js';
import type { ColumnBatch } from '../columns/batch.js';
import { directSink } from '../connectors/direct-sinks.js';
import type { Warn } from '../contracts/context.js';
import { chainOf } from '../engine/graph.js';
import type { QueryPlan } from '../engine/plan.js';
import type { Zone } from '../formats/values/zone.js';
import { joinLocation, resolveLocation } from '../storage/locations.js';
import { planQuery, type WriteOptions } from '../stream/job.js';
import { planSource } from '../stream/plan-streams.js';
import { cast, combine, constant, type Expression, fieldExpression } from './expressions/expression.js';
import { type Locate, type OutputField, projectOperator } from './plan/evaluate.js';
import { type Catalog, planRelation, rowsOf, withEntry, withView } from './plan/queries.js';
import type { NamedExpression, Relation, Settings } from './plan/relation.js';
import { checkComplete, fieldFor, nodeOf } from './plan/relation.js';
import { SqlError, unsupported } from './syntax/tokens.js';
import type { Name, Option, Query, Statement } from './syntax/tree.js';
import { type Connector, styler } from './tables/connector.js';
import { constantRows } from './tables/memory.js';
import { choiceOf, durationOf, locationOf, zoneOf } from './tables/options.js';
import { Table } from './tables/table.js';
import { tenTo } from './values/decimals.js';
import { commonType, isIntegral, type SqlType, STRING, type TypedColumn, typeText } from './values/types.js';

export interface ScriptOptions
  extends Pick<WriteOptions, 'checkpoint' | 'rejected' | 'batchRows' | 'strict' | 'stateStore'> {
  /** Makes the function that prints the rows of a bare SELECT. */
  printer(columns: readonly TypedColumn[]): (batch: ColumnBatch, warn: Warn) => Promise<void>;
  readonly printsJson?: boolean;
}

type Insert = Extract<Statement, { kind: 'insert' }>;
type PendingQuery = { readonly at: number; plan(options: WriteOptions): QueryPlan };

export class Script {
  /** Functions that empty the tables in memory. They are called at each start of the script. */
  readonly resets: (() => void)[] = [];
  private readonly queries: PendingQuery[] = [];
  private readonly tables = new Map<string, Table>();
  private readonly written = new Set<string>();
  private catalog: Catalog = new Map();
  private settings: Settings;
  private checkpointDir: string | undefined;

  constructor(
    private readonly options: ScriptOptions,
    locate: Locate,
  ) {
    this.settings = { isBatch: false, zone: undefined, ttl: undefined, idleAfter: undefined, locate };
  }

  /** Gives a plan for each SELECT and INSERT. The options `checkpoint` and `rejected` apply to the last alone. */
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
      this.catalog.get(name.text)?.(this.settings, 0);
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

  private plan(query: Query): Relation {
    const relation = planRelation(query, { catalog: this.catalog, settings: this.settings, depth: 0 });
    checkComplete(relation);
    return relation;
  }

  private select(query: Query): void {
    const relation = this.plan(query);
    const taken = new Set<string>();
    const columns = relation.columns.map((column) => {
      const name = freeName(column.name, taken);
      taken.add(name);
      return { ...column, name };
    });
    const write: Connector['write'] = ({ columns: types, rowKind, settings }) => {
      const all = rowKind === undefined ? types : [{ name: rowKind, type: STRING }, ...types];
      const style = styler(all, { format: this.options.printsJson ? 'json' : 'csv', times: 'shown' }, settings);
      const print = this.options.printer(all);
      return { sink: directSink<ColumnBatch>('stdout', (batch, _, { warn }) => print(style(batch), warn)) };
    };
    this.addQuery(relation, columns, { at: query.at, write });
  }

  private insert({ table: name, columns: given, query }: Insert): void {
    const { tables, settings } = this;
    const table = tables.get(name.text);
    if (!table)
      throw new SqlError(name.at, `there is no table ${quote(name.text)}.${suggest(name.text, [...tables.keys()])}`);
    const { writable, connector } = table;
    const filled = (given ?? writable.map((column) => column.name)).map(({ text, at }) => {
      const column = writable.find((candidate) => candidate.name.text === text);
      if (!column) throw new SqlError(at, `${name.text} has no column ${quote(text)} that can be written.`);
      return { name: text, type: column.type };
    });
    const assign = (value: Expression, { name: column, type }: TypedColumn): Expression => {
      if (commonType(value.type, type) || typeof value.constant === 'string')
        return assignmentCast(value, type, settings.zone);
      throw new SqlError(
        value.at,
        `column ${quote(column)} of ${name.text} is ${typeText(type)}, and this is ${typeText(value.type)}. CAST it.`,
      );
    };
    const isConstant = query.kind === 'values';
    const assignRow = (row: Expression[]): Expression[] => row.map((value, i) => assign(value, filled[i]));
    const relation = isConstant
      ? constantRows(filled, rowsOf(query, settings, filled.length).map(assignRow), settings)
      : this.plan(query);
    const width = relation.columns.length;
    if (width !== filled.length)
      throw new SqlError(query.at, `this gives ${width} columns, and ${name.text} takes ${filled.length}.`);
    if (relation.changelog && !connector.takesUpdates) {
      throw new SqlError(
        name.at,
        `${name.text} can only be appended to, but a later row can replace one that the ROW_NUMBER at ${settings.locate(relation.changelog.at)} has kept. ` +
          'Write to upsert-kafka or print, keep the first row by time, deduplicate within a window, or read bounded input.',
      );
    }
    const values = new Map(filled.map((column, i) => [column.name, assign(relation.columns[i].expression, column)]));
    const columns = writable.map(({ name: { text }, type }) => ({
      name: text,
      expression: values.get(text) ?? constant(type, null, name.at),
    }));
    const required = writable.flatMap((column) =>
      column.kind === 'physical' && !column.nullable ? column.name.text : [],
    );
    this.addQuery(relation, columns, { at: name.at, write: connector.write, table: name.text, required, isConstant });
  }

  private addQuery(
    relation: Relation,
    columns: readonly NamedExpression[],
    target: { at: number; write: Connector['write']; table?: string; required?: string[]; isConstant?: boolean },
  ): void {
    const { scan, settings, changelog, waitsFor } = relation;
    const { at, table, required = [], isConstant = false } = target;
    const interval = columns.find(({ expression }) => expression.type.kind.startsWith('INTERVAL'));
    if (interval) throw unsupported(interval.expression.at, 'An INTERVAL as a column');
    const op = changelog && {
      name: freeName('op', new Set(columns.map(({ name }) => name))),
      expression: fieldExpression(changelog.rowKind.name, STRING, at),
    };
    const outputs = [...toList(op), ...columns].map(({ name, expression }): OutputField => {
      return [{ ...fieldFor(name, expression), nullable: !required.includes(name) }, expression];
    });
    const node = chainOf([projectOperator(outputs, settings.locate)], nodeOf(relation));
    const types = columns.map(({ name, expression }) => ({ name, type: expression.type }));
    const { sink, checkpoint } = target.write({ columns: types, rowKind: op?.name, isConstant, settings });
    const location = sink.folder ?? checkpoint;
    if (location !== undefined) {
      if (this.written.has(resolveLocation(location)))
        throw unsupported(at, 'A second INSERT into one folder or topic', 'Each belongs to one query.');
      this.written.add(resolveLocation(location));
    }
    const defaultCheckpoint =
      this.checkpointDir !== undefined && table !== undefined && location
        ? joinLocation(this.checkpointDir, encodeURIComponent(table).replaceAll('.', '%2E'))
        : checkpoint;
    // A drain is final, so a query that holds no rows back avoids it, and can go on with more input later.
    const trigger = scan.trigger ?? (waitsFor ? 'drain' : 'availableNow');
    // Unless a step waits for the watermark, rows arrive in the order of the input, as they do in Flink.
    const keepsOrder = waitsFor !== 'watermark';
    const schema = { kind: 'declared' as const, columns: scan.specs, key: [], time: timeOf(relation), keepsOrder };
    const stream = planSource(scan.source, schema, () => node);
    const plan = ({ checkpoint = defaultCheckpoint, ...options }: WriteOptions): QueryPlan =>
      planQuery(stream, { kind: 'sink', target: sink }, { ...options, trigger, checkpoint });
    this.queries.push({ at, plan });
  }
}

/** The implicit cast of an INSERT. It may round a decimal's fraction, but fails rather than overflow or truncate. */
function assignmentCast(value: Expression, type: SqlType, zone: Zone | undefined): Expression {
  const result = cast(value, type, zone);
  const isSafe = typeText(commonType(value.type, type) ?? value.type) === typeText(type);
  if (isSafe || !(isIntegral(type) || type.kind === 'DECIMAL')) return result;
  return combine(type, value.at, [value, result], ([readValue, readResult]) => (row) => {
    const before = readValue(row);
    const after = readResult(row);
    const scaled = value.type.kind === 'DECIMAL' ? BigInt(after ?? 0) * tenTo(value.type.scale) : after;
    const isSame = typeof before === 'bigint' ? before === BigInt(scaled ?? 0) : Number(before) === Number(after);
    if (before === null || (after !== null && (type.kind === 'DECIMAL' || isSame))) return after;
    throw new SqlError(value.at, `this does not fit its column, which is ${typeText(type)}. CAST would make it fit`);
  });
}

/** The source column that has the watermark. Undefined if the watermark is on a computed column. */
function timeOf({ scan, watermark }: Relation): string | undefined {
  return scan.specs.find(({ name, type }) => name === watermark?.field && type === 'timestamp')?.name;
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
