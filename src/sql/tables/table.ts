import { repeated } from '../../base/names.js';
import { printable, quote } from '../../base/text.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { cellText } from '../../columns/cell-text.js';
import { flaggedRows, takeRows } from '../../columns/reshape.js';
import type { ColumnSpec } from '../../columns/schema.js';
import { directSink, writeAll } from '../../connectors/direct-sinks.js';
import type { Operator } from '../../contracts/operator.js';
import { jsonLine } from '../../formats/json/write.js';
import { joinLines } from '../../formats/lines.js';
import { requireTime } from '../../operators/stateless.js';
import { DEFAULT_MAX_AHEAD, withWatermark } from '../../operators/watermark.js';
import { compile } from '../expressions/compile.js';
import { digestOf } from '../expressions/digest.js';
import { cast, type Expression, fieldExpression } from '../expressions/expression.js';
import { type NamedExpression, project, type Relation, readScan, type Settings } from '../plan/relation.js';
import { columnOf, emptyScope, scopeOf } from '../plan/scope.js';
import { planNormalize } from '../plan/upserts.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { ColumnDefinition, TableDefinition } from '../syntax/tree.js';
import { parseDecimal } from '../values/decimals.js';
import { bitsOf, DOUBLE, fieldTypeOf, type SqlType, STRING, TIMESTAMP, typeText, type Value } from '../values/types.js';
import { type Connector, rowKindsOf, styler } from './connector.js';
import { filesystemConnector } from './filesystem.js';
import { jdbcConnector } from './jdbc.js';
import { kafkaConnector } from './kafka.js';
import { memoryConnector, specOf } from './memory.js';
import { choiceOf, TableOptions } from './options.js';
import { Tombstones } from './tombstones.js';

type SourceColumn = Exclude<ColumnDefinition, { kind: 'computed' }>;

function printConnector(options: TableOptions): Connector {
  const label = options.get('print-identifier')?.text;
  const stream = options.choice('standard-error', ['true', 'false']) === 'true' ? process.stderr : process.stdout;
  options.finish(/^sink\./);
  return {
    name: 'print',
    takesUpdates: true,
    write(request) {
      const style = styler(request.columns, { format: 'csv', times: 'shown' }, request.settings);
      const show = (batch: ColumnBatch): Promise<void> => {
        const shown = style(batch);
        const cells = shown.fields.map((field, i) => cellText(field, shown.columns[i]));
        const kindAt = rowKindsOf(batch, request);
        const valuesAt = (row: number): string => cells.map((cell) => cell(row) ?? 'null').join(', ');
        const lineAt = (row: number): string =>
          printable(`${label ? `${label}> ` : ''}${kindAt(row)}[${valuesAt(row)}]`);
        return writeAll(stream, joinLines(batch.length, lineAt));
      };
      return { sink: directSink('print', show) };
    },
  };
}

function connectorOf(definition: TableDefinition, onStart: (reset: () => void) => void): Connector {
  if (!definition.options) return memoryConnector(onStart);
  const options = new TableOptions(definition.options, definition.name.at);
  const kind = choiceOf(options.required('connector'), ['filesystem', 'kafka', 'upsert-kafka', 'jdbc', 'print']);
  if (kind === 'jdbc') return jdbcConnector(options, definition);
  if (kind === 'filesystem') return filesystemConnector(options);
  return kind === 'print' ? printConnector(options) : kafkaConnector(options, definition, kind === 'upsert-kafka');
}

/** Rejects the rows whose field, as it was read, is out of the range of its type. */
function requireFit(name: string, type: SqlType): Operator {
  const limit = 2 ** (bitsOf(type) - 1);
  const fits = (value: Value): boolean =>
    type.kind === 'DECIMAL'
      ? typeof parseDecimal(String(value).trim(), type) === 'bigint'
      : (value as number) >= -limit && (value as number) < limit;
  return {
    kind: 'stateless',
    run(input, { reject }) {
      const read = fieldExpression(name, STRING, 0).bind(input, 0);
      const lineOf = jsonLine(input);
      const kept = new Uint8Array(input.length).map((_, row) => {
        const value = read(row);
        if (value === null || fits(value)) return 1;
        reject({
          kind: 'unreadable',
          reason: `${quote(String(value))} in column ${quote(name)} is no ${typeText(type)}`,
          origin: input.originOf?.(row),
          values: lineOf(row),
        });
        return 0;
      });
      return kept.includes(0) ? takeRows(input, flaggedRows(kept)) : input;
    },
  };
}

function columnAsRead({ name: { text, at }, type }: SourceColumn): NamedExpression {
  const asRead =
    type.kind === 'DECIMAL' ? STRING : type.kind === 'FLOAT' ? DOUBLE : type.kind === 'DATE' ? TIMESTAMP : type;
  return { name: text, expression: { ...cast(fieldExpression(text, asRead, at), type, undefined), digest: text } };
}

export class Table {
  readonly connector: Connector;
  /** The columns that an INSERT fills. */
  readonly writable: readonly SourceColumn[];
  private readonly stored: readonly SourceColumn[];

  /** `onStart` registers a function to call at each start of the script. */
  constructor(
    private readonly definition: TableDefinition,
    onStart: (reset: () => void) => void,
  ) {
    const { name, columns, primaryKey = [] } = definition;
    const names = columns.map((column) => column.name.text);
    const [duplicate] = repeated(names);
    const unknownKey = primaryKey.find(({ text }) => !names.includes(text));
    if (duplicate !== undefined)
      throw new SqlError(columns[names.lastIndexOf(duplicate)].name.at, `there are two columns ${quote(duplicate)}.`);
    if (unknownKey) throw new SqlError(unknownKey.at, `there is no column ${quote(unknownKey.text)}.`);
    this.stored = columns.flatMap((column) => (column.kind === 'computed' ? [] : column));
    this.writable = this.stored.filter((column) => column.kind === 'physical' || !column.isVirtual);
    if (this.stored.length === 0) throw new SqlError(name.at, 'a table needs a column that is not computed.');
    this.connector = connectorOf(definition, onStart);
    // This refuses unknown metadata even if the table is never read.
    for (const column of this.stored) this.fieldOf(column);
  }

  read(settings: Settings): Relation {
    const { job, asOf } = settings;
    const rows = job.once(this, 'rows', () => this.scan(settings));
    const { changelog } = rows;
    if (changelog && !asOf)
      return job.once(this, 'normalized', () => planNormalize({ ...rows, settings }, changelog, this.keyOf(rows)));
    const timed = job.once(this, 'with event time', () => this.withWatermark(rows));
    // The table of a lookup has no part in the watermark, and needs no time.
    return { ...(asOf === 'processing' ? { ...rows, columns: timed.columns } : timed), settings };
  }

  private scan(settings: Settings): Relation {
    const { connector, stored, definition } = this;
    const { name, primaryKey, watermark } = definition;
    if (!connector.read) throw unsupported(name.at, `Reading from ${connector.name}`);
    const tombstones = connector.givesUpserts ? new Tombstones(definition) : undefined;
    const specs = [...stored.map((column) => this.specOf(column)), ...(tombstones?.specs ?? [])];
    const scan = settings.job.addScan(name.text, { specs, ...connector.read(specs, settings, tombstones?.flag) });
    const checks = stored.flatMap(({ name, type }) =>
      type.kind === 'DECIMAL' || fieldTypeOf(type) === 'int' ? requireFit(name.text, type) : [],
    );
    const source = readScan(scan, settings);
    const checked: Relation = { ...source, chain: source.chain.add(checks), columns: stored.map(columnAsRead) };
    const input = tombstones?.asChangelog(checked) ?? checked;
    const all = definition.columns.map((column): NamedExpression => {
      const { text, at } = column.name;
      const value =
        column.kind === 'computed' ? compile(column.node, scopeOf(input)) : columnOf(input, { name: text }, at);
      const needsTime = tombstones && text === watermark?.column.text && !this.isInKey(column);
      return { name: text, expression: needsTime ? tombstones.withTimes(value, settings) : value };
    });
    return { ...project(input, all), primaryKey: primaryKey && this.keyOf({ columns: all }).map(digestOf) };
  }

  private specOf(column: SourceColumn): ColumnSpec {
    const { connector } = this;
    // A tombstone has only its key.
    const mayBeAbsent = connector.givesUpserts === true && !this.isInKey(column);
    return {
      ...specOf({ name: column.name.text, type: column.type }, this.fieldOf(column)),
      keepsEmpty: connector.keepsEmpty && column.type.kind === 'STRING',
      nullable: column.kind === 'metadata' || column.nullable || mayBeAbsent,
    };
  }

  private isInKey({ name }: ColumnDefinition): boolean {
    return this.definition.primaryKey?.some(({ text }) => text === name.text) ?? false;
  }

  private keyOf(relation: Pick<Relation, 'columns'>): Expression[] {
    return (this.definition.primaryKey ?? []).map(({ text, at }) => columnOf(relation, { name: text }, at));
  }

  private fieldOf(column: SourceColumn): string {
    if (column.kind === 'physical') return column.name.text;
    const field = this.connector.metadata?.(column.key);
    if (field !== undefined) return field;
    throw unsupported(column.key.at, `The metadata ${quote(column.key.text)} of ${this.connector.name}`);
  }

  private withWatermark(relation: Relation): Relation {
    const { settings, columns } = relation;
    if (!this.definition.watermark) return relation;
    const { column, node } = this.definition.watermark;
    const time = columnOf(relation, { name: column.text }, column.at);
    if (!time.type.kind.startsWith('TIMESTAMP') || time.field === undefined)
      throw new SqlError(column.at, 'a WATERMARK is for a TIMESTAMP or a TIMESTAMP_LTZ of the row.');
    const [base, lag] = node.kind === 'call' && node.name === '-' ? node.args : [node];
    const delay = lag && compile(lag, emptyScope(settings));
    const isBadDelay = delay && (delay.type.kind !== 'INTERVAL' || (delay.constant as number) < 0);
    if (base.kind !== 'column' || base.name !== column.text || isBadDelay)
      throw unsupported(node.at, 'This WATERMARK', `Write ${column.text} - INTERVAL '5' SECOND.`);
    if (settings.isBatch) return relation;
    const rule = {
      delay: Number(delay?.constant ?? 0),
      idleAfter: (this.connector.idleAfter ?? settings.idleAfter) || undefined,
      maxAhead: DEFAULT_MAX_AHEAD,
    };
    const operators = [requireTime(time.field), withWatermark(time.field, rule)];
    settings.job.watermarks.set(relation.scans[0], { field: time.field, operators });
    const eventTime: NamedExpression = { name: column.text, expression: { ...time, clock: 'event' } };
    return {
      ...relation,
      chain: relation.chain.add(operators),
      watermark: rule,
      columns: columns.map((other) => (other.name === column.text ? eventTime : other)),
    };
  }
}
