// Turns a script's statements into the plans that the builder would make.

import { freeName, suggest } from '../base/names.js';
import { quote } from '../base/text.js';
import type { ColumnBatch } from '../columns/batch.js';
import { directSink } from '../connectors/direct-sinks.js';
import type { Warn } from '../contracts/context.js';
import { chainOf } from '../engine/graph.js';
import type { QueryPlan } from '../engine/plan.js';
import type { Zone } from '../formats/values/zone.js';
import { joinLocation, resolveLocation } from '../storage/locations.js';
import { planQuery, type WriteOptions } from '../stream/job.js';
import { cast, combine, constant, type Expression, fieldExpression } from './expressions/expression.js';
import { type Locate, type OutputField, projectOperator } from './plan/evaluate.js';
import { type Catalog, planRelation, rowsOf, withEntry, withView } from './plan/queries.js';
import {
  CHANGE,
  checkComplete,
  fieldFor,
  type NamedExpression,
  operatorsOf,
  type Relation,
  type Settings,
} from './plan/relation.js';
import { SqlError, unsupported } from './syntax/tokens.js';
import type { Name, Option, Query, Statement } from './syntax/tree.js';
import { type Connector, styler } from './tables/connector.js';
import { constantRows, type TypedColumn } from './tables/memory.js';
import { choiceOf, durationOf, locationOf, zoneOf } from './tables/options.js';
import { Table } from './tables/table.js';
import { tenTo } from './values/decimals.js';
import { commonType, isIntegral, type SqlType, STRING, typeText } from './values/types.js';

export interface ScriptOptions
  extends Pick<WriteOptions, 'checkpoint' | 'rejected' | 'batchRows' | 'strict' | 'stateStore'> {
  /** Gives what shows the rows of a bare SELECT. */
  printer(columns: readonly TypedColumn[]): (batch: ColumnBatch, warn: Warn) => Promise<void>;
  readonly printsJson?: boolean;
}

type Insert = Extract<Statement, { kind: 'insert' }>;
type Run = { readonly at: number; plan(options: WriteOptions): QueryPlan };

export class Script {
  /** What has to be done each time that it starts. */
  readonly resets: (() => void)[] = [];
  private readonly runs: Run[] = [];
  private readonly tables = new Map<string, Table>();
  private readonly written = new Set<string>();
  private catalog: Catalog = new Map();
  private settings: Settings;
  private checkpoints: string | undefined;

  constructor(
    private readonly options: ScriptOptions,
    locate: Locate,
  ) {
    this.settings = { isBatch: false, zone: undefined, ttl: undefined, idleAfter: undefined, locate };
  }

  /** One for each SELECT and INSERT. The options of folders are for the last. */
  compile(statements: readonly Statement[]): QueryPlan[] {
    for (const statement of joinValues(statements)) this.take(statement);
    if (this.runs.length === 0) throw new SqlError(0, 'this script has no SELECT or INSERT, and so nothing to run.');
    const { checkpoint, rejected, batchRows, strict, stateStore } = this.options;
    return this.runs.map(({ at, plan: make }, i) => {
      const isLast = i === this.runs.length - 1;
      const plan = make({ batchRows, strict, stateStore, ...(isLast && { checkpoint, rejected }) });
      if (!isLast && typeof plan.trigger === 'number')
        throw unsupported(
          at,
          'A statement after one whose input does not end',
          'Run this one as the last of a script of its own.',
        );
      return plan;
    });
  }

  private take(statement: Statement): void {
    switch (statement.kind) {
      case 'set':
        return this.set(statement);
      case 'query':
        return this.show(statement.query);
      case 'insert':
        return this.insert(statement);
      case 'drop':
        return this.drop(statement.name, statement.ifPresent);
    }
    const { name } = statement;
    if (this.catalog.has(name.text) && statement.ifAbsent) return;
    if (this.catalog.has(name.text))
      throw new SqlError(name.at, `there is a table or view ${quote(name.text)} already.`);
    if (statement.kind === 'view') this.catalog = withView(this.catalog, name, statement.query, statement.columns);
    else {
      const table = new Table(statement, (reset) => this.resets.push(reset));
      this.tables.set(name.text, table);
      this.catalog = withEntry(this.catalog, name, (settings) => table.read(settings));
    }
    // So that a fault shows even if nothing reads it.
    if (statement.kind === 'view') this.catalog.get(name.text)?.(this.settings, 0);
  }

  private drop({ text, at }: Name, ifPresent: boolean): void {
    if (!this.catalog.has(text) && !ifPresent) throw new SqlError(at, `there is no table or view ${quote(text)}.`);
    this.tables.delete(text);
    this.catalog = new Map([...this.catalog].filter(([name]) => name !== text));
  }

  /** Other settings only tune Flink. */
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
      this.checkpoints = locationOf(value);
  }

  private plan(query: Query): Relation {
    const relation = planRelation(query, { catalog: this.catalog, settings: this.settings, depth: 0 });
    checkComplete(relation);
    return relation;
  }

  private show(query: Query): void {
    const relation = this.plan(query);
    const taken = new Set<string>();
    const columns = relation.columns.map(({ name, expression }) => ({
      name: [...taken.add(freeName(name, taken))].at(-1) as string,
      expression,
    }));
    const write: Connector['write'] = ({ columns: types, isUpdating, settings }) => {
      const all = isUpdating ? [{ name: freeName('op', taken), type: STRING }, ...types] : types;
      const style = styler(all, { format: this.options.printsJson ? 'json' : 'csv', times: 'shown' }, settings);
      const print = this.options.printer(all);
      return { sink: directSink<ColumnBatch>('stdout', (batch, _, { warn }) => print(style(batch), warn)) };
    };
    this.run(relation, columns, { at: query.at, write });
  }

  private insert({ table: name, columns: given, query }: Insert): void {
    const table = this.tables.get(name.text);
    if (!table)
      throw new SqlError(
        name.at,
        `there is no table ${quote(name.text)}.${suggest(name.text, [...this.tables.keys()])}`,
      );
    const { writable, connector } = table;
    const filled = (given ?? writable.map((column) => column.name)).map(({ text, at }) => {
      const column = writable.find((each) => each.name.text === text);
      if (!column) throw new SqlError(at, `${name.text} has no column ${quote(text)} that can be written.`);
      return { name: text, type: column.type };
    });
    const assign = (value: Expression, { name: column, type }: TypedColumn): Expression => {
      if (commonType(value.type, type) || typeof value.constant === 'string')
        return fitted(value, type, this.settings.zone);
      throw new SqlError(
        value.at,
        `column ${quote(column)} of ${name.text} is ${typeText(type)}, and this is ${typeText(value.type)}. CAST it.`,
      );
    };
    const isConstant = query.kind === 'values';
    const relation = isConstant
      ? constantRows(
          filled,
          rowsOf(query, this.settings, filled.length).map((row) => row.map((value, i) => assign(value, filled[i]))),
          this.settings,
        )
      : this.plan(query);
    if (relation.columns.length !== filled.length)
      throw new SqlError(
        query.at,
        `this gives ${relation.columns.length} columns, and ${name.text} takes ${filled.length}.`,
      );
    if (relation.updatedAt !== undefined && !connector.takesUpdates) {
      throw new SqlError(
        name.at,
        `${name.text} can only be appended to, but a later row can replace one that the ROW_NUMBER at ${this.settings.locate(relation.updatedAt)} has kept. ` +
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
    this.run(relation, columns, { at: name.at, write: connector.write, table: name.text, required, isConstant });
  }

  private run(
    relation: Relation,
    columns: readonly NamedExpression[],
    target: { at: number; write: Connector['write']; table?: string; required?: string[]; isConstant?: boolean },
  ): void {
    const { scan, settings } = relation;
    const { at, table, required = [], isConstant = false } = target;
    const isUpdating = relation.updatedAt !== undefined;
    const interval = columns.find(({ expression }) => expression.type.kind.startsWith('INTERVAL'));
    if (interval) throw unsupported(interval.expression.at, 'An INTERVAL as a column');
    const change = {
      name: freeName('op', new Set(columns.map(({ name }) => name))),
      expression: fieldExpression(CHANGE.name, STRING, at),
    };
    const outputs = [...(isUpdating ? [change] : []), ...columns].map(
      ({ name, expression }): OutputField => [
        { ...fieldFor(name, expression), nullable: !required.includes(name) },
        expression,
      ],
    );
    const operators = [...operatorsOf(relation), projectOperator(outputs, settings.locate)];
    const { sink, checkpoint } = target.write({
      columns: columns.map(({ name, expression }) => ({ name, type: expression.type })),
      isUpdating,
      isConstant,
      settings,
    });
    const place = sink.folder ?? checkpoint;
    if (place !== undefined && this.written.size === this.written.add(resolveLocation(place)).size)
      throw unsupported(at, 'A second INSERT into one folder or topic', 'Each belongs to one query.');
    const own =
      this.checkpoints !== undefined && table !== undefined && place
        ? joinLocation(this.checkpoints, encodeURIComponent(table).replaceAll('.', '%2E'))
        : checkpoint;
    // A drain is final, so a query that holds nothing back does without, and can go on with more input later.
    const trigger = scan.trigger ?? (relation.waitsFor ? 'drain' : 'availableNow');
    const flow = {
      source: scan.source,
      // Unless a step waits for the watermark, rows arrive in the order of the input, as they do in Flink.
      schema: {
        kind: 'declared' as const,
        columns: scan.specs,
        key: [],
        time: timeOf(relation),
        keepsOrder: relation.waitsFor !== 'watermark',
      },
      graphFor: () => chainOf(operators),
    };
    this.runs.push({
      at,
      plan: (options) =>
        planQuery(flow, { kind: 'sink', target: sink }, { ...options, trigger, checkpoint: options.checkpoint ?? own }),
    });
  }
}

/** Unlike CAST, it changes no number to make it fit, but for rounding a decimal's fraction. */
function fitted(value: Expression, type: SqlType, zone: Zone | undefined): Expression {
  const result = cast(value, type, zone);
  const isSafe = typeText(commonType(value.type, type) ?? value.type) === typeText(type);
  if (isSafe || !(isIntegral(type) || type.kind === 'DECIMAL')) return result;
  return combine(type, value.at, [value, result], ([given, made]) => (row) => {
    const before = given(row);
    const after = made(row);
    const scaled = value.type.kind === 'DECIMAL' ? BigInt(after ?? 0) * tenTo(value.type.scale) : after;
    const isSame = typeof before === 'bigint' ? before === BigInt(scaled ?? 0) : Number(before) === Number(after);
    if (before === null || (after !== null && (type.kind === 'DECIMAL' || isSame))) return after;
    throw new SqlError(value.at, `this does not fit its column, which is ${typeText(type)}. CAST would make it fit`);
  });
}

/** The input's column that has the watermark, unless that is computed. */
function timeOf({ scan, watermark }: Relation): string | undefined {
  return scan.specs.find(({ name, type }) => name === watermark?.field && type === 'timestamp')?.name;
}

/** One INSERT of VALUES after another, into the same columns, is one query. */
function joinValues(statements: readonly Statement[]): Statement[] {
  const targetOf = ({ table, columns = [] }: Insert): string =>
    JSON.stringify([table, ...columns].map(({ text }) => text));
  const joined: Statement[] = [];
  for (const next of statements) {
    const last = joined.at(-1);
    if (
      last?.kind === 'insert' &&
      next.kind === 'insert' &&
      last.query.kind === 'values' &&
      next.query.kind === 'values' &&
      targetOf(last) === targetOf(next)
    )
      for (const row of next.query.rows) last.query.rows.push(row);
    else joined.push(next);
  }
  return joined;
}
