import { repeated } from '../../base/names.js';
import { printable, quote } from '../../base/text.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { cellText } from '../../columns/cell-text.js';
import { concatBatches, flaggedRows, takeRows } from '../../columns/reshape.js';
import { directSink, writeAll } from '../../connectors/direct-sinks.js';
import type { Operator } from '../../contracts/operator.js';
import { jsonLine } from '../../formats/json/write.js';
import { joinLines } from '../../formats/lines.js';
import { requireTime } from '../../operators/stateless.js';
import { DEFAULT_MAX_AHEAD, withWatermark } from '../../operators/watermark.js';
import { Chain } from '../../stream/chain.js';
import { compile } from '../expressions/compile.js';
import { cast, type Expression, fieldExpression } from '../expressions/expression.js';
import { emptyScope } from '../plan/queries.js';
import { columnOf, type NamedExpression, project, type Relation, type Settings, scopeOf } from '../plan/relation.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { ColumnDefinition, TableDefinition } from '../syntax/tree.js';
import { parseDecimal } from '../values/decimals.js';
import { bitsOf, DOUBLE, fieldTypeOf, type SqlType, STRING, TIMESTAMP, typeText, type Value } from '../values/types.js';
import { type Connector, styler } from './connector.js';
import { filesystem } from './filesystem.js';
import { kafka } from './kafka.js';
import { memorySource, specOf } from './memory.js';
import { choiceOf, TableOptions } from './options.js';

type SourceColumn = Exclude<ColumnDefinition, { kind: 'computed' }>;

function inMemory(onStart: (reset: () => void) => void): Connector {
  const parts: ColumnBatch[] = [];
  onStart(() => void parts.splice(0));
  return {
    name: 'a table in memory',
    read: (specs) => ({ source: memorySource(specs, () => parts) }),
    // Joining makes a copy, and a batch's own memory is used again.
    write: () => ({
      sink: directSink<ColumnBatch>('memory', async (batch) => void parts.push(concatBatches(batch.fields, [batch]))),
    }),
  };
}

function print(options: TableOptions): Connector {
  const label = options.get('print-identifier')?.text;
  const stream = options.choice('standard-error', ['true', 'false']) === 'true' ? process.stderr : process.stdout;
  options.finish(/^sink\./);
  return {
    name: 'print',
    takesUpdates: true,
    write({ columns, isUpdating, settings }) {
      const style = styler(columns, { format: 'csv', times: 'shown' }, settings);
      const show = (batch: ColumnBatch): Promise<void> => {
        const shown = style(batch);
        const cells = shown.fields.map((field, i) => cellText(field, shown.columns[i]));
        const changeAt = isUpdating ? cellText(batch.fields[0], batch.columns[0]) : () => '+I';
        const lineOf = (row: number): string =>
          `${label ? `${label}> ` : ''}${changeAt(row)}[${cells.map((cell) => cell(row) ?? 'null').join(', ')}]`;
        return writeAll(
          stream,
          joinLines(batch.length, (row) => printable(lineOf(row))),
        );
      };
      return { sink: directSink('print', show) };
    },
  };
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

export class Table {
  readonly connector: Connector;
  /** Those that an INSERT fills. */
  readonly writable: readonly SourceColumn[];
  private readonly stored: readonly SourceColumn[];

  /** `onStart` takes what has to be done each time that the script starts. */
  constructor(
    private readonly definition: TableDefinition,
    onStart: (reset: () => void) => void,
  ) {
    const { name, columns, primaryKey = [] } = definition;
    const names = columns.map((column) => column.name.text);
    const [twice] = repeated(names);
    const stranger = primaryKey.find(({ text }) => !names.includes(text));
    if (twice !== undefined)
      throw new SqlError(columns[names.lastIndexOf(twice)].name.at, `there are two columns ${quote(twice)}.`);
    if (stranger) throw new SqlError(stranger.at, `there is no column ${quote(stranger.text)}.`);
    this.stored = columns.flatMap((column) => (column.kind === 'computed' ? [] : column));
    this.writable = this.stored.filter((column) => column.kind === 'physical' || !column.isVirtual);
    if (this.stored.length === 0) throw new SqlError(name.at, 'a table needs a column that is not computed.');
    const options = definition.options && new TableOptions(definition.options, name.at);
    const kind = options && choiceOf(options.required('connector'), ['filesystem', 'kafka', 'upsert-kafka', 'print']);
    if (!options) this.connector = inMemory(onStart);
    else
      this.connector =
        kind === 'filesystem'
          ? filesystem(options)
          : kind === 'print'
            ? print(options)
            : kafka(options, definition, kind !== 'kafka');
    for (const column of this.stored) this.fieldOf(column);
  }

  read(settings: Settings): Relation {
    const { connector, stored, definition } = this;
    if (!connector.read) throw unsupported(definition.name.at, `Reading from ${connector.name}`);
    const specs = stored.map((column) => ({
      ...specOf({ name: column.name.text, type: column.type }, this.fieldOf(column)),
      keepsEmpty: connector.keepsEmpty && column.type.kind === 'STRING',
      nullable: column.kind === 'metadata' || column.nullable,
    }));
    const checks = stored.flatMap(({ name, type }) =>
      type.kind === 'DECIMAL' || fieldTypeOf(type) === 'int' ? requireFit(name.text, type) : [],
    );
    const columns = stored.map(({ name: { text, at }, type }): NamedExpression => {
      const asRead =
        type.kind === 'DECIMAL' ? STRING : type.kind === 'FLOAT' ? DOUBLE : type.kind === 'DATE' ? TIMESTAMP : type;
      return { name: text, expression: { ...cast(fieldExpression(text, asRead, at), type, undefined), digest: text } };
    });
    const input: Relation = {
      scan: { ...connector.read(specs, settings), specs },
      settings,
      chain: new Chain({ fields: specs }).add(checks),
      columns,
    };
    const expressionOf = (column: ColumnDefinition): Expression =>
      column.kind === 'computed'
        ? compile(column.node, scopeOf(input))
        : columnOf(input, column.name.text, column.name.at);
    return this.withWatermark(
      project(
        input,
        definition.columns.map((column) => ({ name: column.name.text, expression: expressionOf(column) })),
      ),
    );
  }

  private fieldOf(column: SourceColumn): string {
    const field = column.kind === 'metadata' ? this.connector.metadata?.(column.key) : column.name.text;
    if (field !== undefined || column.kind !== 'metadata') return field as string;
    throw unsupported(column.key.at, `The metadata ${quote(column.key.text)} of ${this.connector.name}`);
  }

  private withWatermark(relation: Relation): Relation {
    const { settings, columns } = relation;
    if (!this.definition.watermark) return relation;
    const { column, node } = this.definition.watermark;
    const time = columnOf(relation, column.text, column.at);
    if (!time.type.kind.startsWith('TIMESTAMP') || time.field === undefined)
      throw new SqlError(column.at, 'a WATERMARK is for a TIMESTAMP or a TIMESTAMP_LTZ of the row.');
    const [base, lag] = node.kind === 'call' && node.name === '-' ? node.args : [node];
    const delay = lag && compile(lag, emptyScope(settings));
    if (
      base.kind !== 'column' ||
      base.name !== column.text ||
      (delay && (delay.type.kind !== 'INTERVAL' || (delay.constant as number) < 0))
    )
      throw unsupported(node.at, 'This WATERMARK', `Write ${column.text} - INTERVAL '5' SECOND.`);
    if (settings.isBatch) return relation;
    const rule = {
      delay: Number(delay?.constant ?? 0),
      idleAfter: (this.connector.idleAfter ?? settings.idleAfter) || undefined,
      maxAhead: DEFAULT_MAX_AHEAD,
    };
    const operators = [requireTime(time.field), withWatermark(time.field, rule)];
    return {
      ...relation,
      chain: relation.chain.add(operators),
      watermark: { rule, field: time.field, operators },
      columns: columns.map((each) =>
        each.name === column.text ? { ...each, expression: { ...time, clock: 'event' } } : each,
      ),
    };
  }
}
