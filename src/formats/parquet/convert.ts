// Turns the values of a row group into the columns of a `DecodeSpec`.

import type { SchemaTree } from 'hyparquet';
import { hasCode } from '../../base/errors.js';
import { matchName } from '../../base/names.js';
import type { Column, ValueType } from '../../columns/batch.js';
import { DURATION_UNITS, type DurationUnit, typeName } from '../../columns/logical-types.js';
import { ColumnWriter } from '../../columns/row-writer.js';
import { NESTED, NULL } from '../constants.js';
import { addConstants, CellTable } from '../decoding/cell-table.js';
import { type DecodedChunk, type DecodeSpec, PADDING, REJECT_BYTES } from '../decoding/chunk.js';
import { convertTable, wantedNames } from '../decoding/decode.js';
import { pathFilter } from '../decoding/field-finder.js';
import { type InputColumn, zoneOf } from '../decoding/input-column.js';
import type { ConstantColumns } from '../dialect.js';
import { isLocalTime, plainTypeOf, typeOf } from './input-types.js';
import { Instant } from './instant.js';
import { cellJson, isVariant, jsonWriter } from './nested.js';
import type { HeapBudget } from './validate.js';
import { hasLongDecimals, type RenderedCell, renderValue, scalarReader, scalarRenderer } from './values.js';

interface RowGroupValues {
  readonly fields: readonly SchemaTree[];
  readonly values: ReadonlyMap<string, unknown[]>;
  readonly durations: ReadonlyMap<string, DurationUnit>;
  readonly constants: ConstantColumns;
  readonly count: number;
}

/** The values of one field, and how to read them. */
interface FieldInput {
  readonly values: readonly unknown[];
  /** Undefined if the type is inferred from the values, as in a text file. */
  readonly type: ValueType | undefined;
  /** Whether the values can go straight into a column of `type`, after `read`. */
  readonly isNative: boolean;
  readonly isLocal?: boolean;
  readonly read?: (value: unknown) => unknown;
  render(value: unknown): RenderedCell;
}

/** Converts durations to the column's unit. One that is not whole in that unit becomes a word, such as `1500 ns`. */
function durationInput(
  { element }: SchemaTree,
  values: readonly unknown[],
  unit: DurationUnit,
  spec: DecodeSpec,
): FieldInput {
  const logical = spec.columns.find(({ from }) => matchName(from[0], [element.name]) !== undefined)?.logical;
  const ticks = (name: DurationUnit): bigint => 1000n ** BigInt(DURATION_UNITS.indexOf(name));
  const storedTicks = ticks(unit);
  const targetTicks = ticks(logical?.kind === 'duration' ? logical.unit : unit);
  const read = (value: unknown): unknown => {
    const scaled = (value as bigint) * targetTicks;
    return scaled % storedTicks === 0n && BigInt.asIntN(64, scaled / storedTicks) === scaled / storedTicks
      ? scaled / storedTicks
      : `${value} ${unit}`;
  };
  const render = (value: unknown): RenderedCell =>
    renderValue(typeof value === 'bigint' ? read(value) : value, element);
  return { values, type: { type: 'bigint', logical: { kind: 'duration', unit } }, isNative: true, read, render };
}

function inputOf(
  field: SchemaTree,
  values: readonly unknown[],
  { durations }: RowGroupValues,
  spec: DecodeSpec,
): FieldInput {
  const { element } = field;
  const unit = spec.legacyParquet || plainTypeOf(field) !== 'bigint' ? undefined : durations.get(element.name);
  if (unit) return durationInput(field, values, unit, spec);
  // pandas and Polars store a column that has only nulls as integers, whatever its later files will hold.
  if (element.logical_type?.type === 'NULL' && !spec.legacyParquet)
    return { values, type: undefined, isNative: false, render: () => [NULL, ''] };
  const type = typeOf(field);
  const isLocal = isLocalTime(element);
  const isNumber = ({ from, type }: InputColumn): boolean =>
    type !== 'string' && type !== 'json' && from.length === 1 && matchName(from[0], [element.name]) !== undefined;
  // A job that asks for a time of day as a number gets its count of units.
  if (spec.legacyParquet || isVariant(field) || (type.logical?.kind === 'time' && spec.columns.some(isNumber))) {
    const plain = plainTypeOf(field);
    const fieldType = hasLongDecimals(values, element) ? 'string' : plain;
    const isNative = plain !== undefined && plain !== 'json';
    return {
      values,
      type: fieldType && { type: fieldType },
      isNative,
      isLocal,
      render: (value) => renderValue(value, element),
    };
  }
  if (field.children.length === 0 && element.repetition_type !== 'REPEATED') {
    const isNative = type.type !== 'json';
    return { values, type, isNative, isLocal, read: scalarReader(element), render: scalarRenderer(element) };
  }
  const toJson = jsonWriter(field);
  const render = (value: unknown): RenderedCell =>
    value === null || value === undefined ? [NULL, ''] : [NESTED, toJson(value)];
  return { values, type, isNative: false, render };
}

export function convertRows(rows: RowGroupValues, spec: DecodeSpec, budget: HeapBudget): DecodedChunk {
  const { fields, values, constants, count } = rows;
  const table = new CellTable(Buffer.alloc(PADDING), 0, count + 1);
  const byName = new Map(fields.map((field) => [field.element.name, field]));
  const stored = [...byName.keys()];
  const lacking = constants.filter(([name, , isExact]) =>
    isExact ? !byName.has(name) : matchName(name, stored) === undefined,
  );
  const names = [...stored, ...lacking.map(([name]) => name)];
  const inputs = new Map(
    [...values].map(([name, fieldValues]) => [name, inputOf(byName.get(name) as SchemaTree, fieldValues, rows, spec)]),
  );
  for (const name of stored) table.names.add(name);
  for (; table.count < count; table.accept(0)) table.begin(table.count, table.count);
  table.begin(count, count);
  const ready = new Map<InputColumn, Column>();
  const read = new Set<FieldInput>();
  for (const target of spec.columns) {
    const isPlain = target.from.length === 1 && spec.nullValues.length === 0;
    const input = isPlain ? inputs.get(matchName(target.from[0], names) ?? '') : undefined;
    const column = input && nativeColumn(input, target);
    if (column) ready.set(target, column);
    if (column) read.add(input);
  }
  const needsCells = pathFilter([
    ...spec.nestedPaths,
    ...spec.columns.flatMap((target) => (ready.has(target) ? [] : target.from)),
  ]);
  const types = new Map<string, ValueType | undefined>();
  for (const [name, input] of inputs) {
    if (!read.has(input)) types.set(name, input.type);
    if (!needsCells(name) && (read.has(input) || input.type)) continue;
    const cells = table.column(name);
    for (let record = 0; record < count; record++) table.rewrite(cells, record, ...input.render(input.values[record]));
  }
  for (const [name, , , type] of lacking.toReversed()) if (type && wantedNames(spec)(name)) types.set(name, type);
  addConstants(table, lacking, wantedNames(spec));
  const rawOf = (record: number): string => {
    const members = [...inputs].map(
      ([name, input]) => `${JSON.stringify(name)}:${cellJson(input.render(input.values[record]))}`,
    );
    const raw = `{${members.join()}}`;
    budget.spend(2 * REJECT_BYTES + raw.length, `rejected rows (${table.rejectReasons.get(record)})`);
    return raw;
  };
  return convertTable(table, spec, { hasHeader: true, types, ready: (target) => ready.get(target), rawOf });
}

/** The fast path, for values that already have the target type. Undefined if any has to go through cells. */
function nativeColumn({ values, type, isNative, isLocal, read }: FieldInput, target: InputColumn): Column | undefined {
  if (!isNative || !type || typeName(type) !== typeName(target) || (isLocal && zoneOf(target) !== undefined))
    return undefined;
  const writer = new ColumnWriter(target, values.length);
  try {
    for (let row = 0; row < values.length; row++) {
      const value = values[row];
      if (value instanceof Instant) writer.exactTimestamp(row, value.timestamp, value.nanos);
      else writer[target.type](row, read && value !== null && value !== undefined ? read(value) : value);
    }
    return writer.finish(values.length);
  } catch (error) {
    if (hasCode(error, 'INVALID_VALUE')) return undefined;
    throw error;
  }
}
