// Converts a column of the job to the type of the table's column. No value changes, but for the rounding of a `float`
// and of nanoseconds.
import { exceedsDouble, splitDecimal } from '../../../base/decimals.js';
import { DAY, timestampOf } from '../../../base/time.js';
import type { Column, Field, NumberColumn, ValueType } from '../../../columns/batch.js';
import { cellText } from '../../../columns/cell-text.js';
import { canonicalDecimal, isDateText, typeName } from '../../../columns/logical-types.js';
import { ColumnWriter } from '../../../columns/row-writer.js';
import { type DeltaField, valueTypeOf } from '../log/schema.js';
import { mayFit } from './types.js';

/** The years 1 to 9999, which Delta can spell. */
const FIRST_TIME = -62_135_596_800_000;
const END_OF_TIME = 253_402_300_800_000;
const NUMBER = /^[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?$/i;
const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d:\d\d)(?:\.(\d{1,6}))?(Z|[+-]\d\d:\d\d)?)?$/;

export interface Converted {
  /** Its Parquet form is that of the table's column. Undefined if the table's type is one that we do not write. */
  readonly type: ValueType | undefined;
  readonly column: Column;
  /** The rows whose values the table's column cannot hold. */
  readonly misfits: readonly number[];
  readonly hasLostNanos?: boolean;
}

export const isInCalendar = (time: number): boolean => time >= FIRST_TIME && time < END_OF_TIME;

/** The rows that are not null and fail the test. */
export function rowsFailing({ values, valid }: Column, fits: (row: number) => boolean): number[] {
  const rows: number[] = [];
  for (let row = 0; row < values.length; row++) if (valid?.[row] !== 0 && !fits(row)) rows.push(row);
  return rows;
}

/** A column that needs no conversion is not read, and is given back itself. */
export function convertColumn(field: Field, column: Column, target: DeltaField): Converted {
  if (!mayFit(field, target)) return { type: undefined, column, misfits: rowsFailing(column, () => false) };
  const type = valueTypeOf(target.type) as ValueType;
  const { kind } = type.logical ?? {};
  if (isStoredAs(field, type)) return { type, column, misfits: [] };
  // An `int` is stored in 64 bits too.
  if (field.type === 'int' && type.type === 'bigint') return { type: { type: 'int' }, column, misfits: [] };
  if (column.kind === 'f64' && field.type === 'timestamp') {
    if (type.type === 'timestamp') return toTimestamps(column, type);
    if (kind === 'date') return toDates(column);
  } else if (column.kind === 'f64' && (kind === 'integer' || kind === 'float')) return toNarrowNumbers(column, type);
  return byText(field, column, type);
}

/** Whether the field's column is one of the type as it is. */
function isStoredAs(field: Field, { type, logical }: ValueType): boolean {
  if (type !== 'string')
    return !logical && type !== 'timestamp' && (field.type === type || (field.type === 'int' && type === 'double'));
  if (field.type !== 'string' && field.type !== 'json') return false;
  return !logical || logical.kind === 'binary' || typeName(field) === typeName({ type, logical });
}

function toTimestamps(column: NumberColumn, type: ValueType): Converted {
  const { nanos } = column;
  if (!nanos) return { type, column, misfits: [] };
  // Only a logical type keeps `nanos`, which far from 1970 also hold whole microseconds.
  const logical = type.logical ?? { kind: 'timestamp', unit: 'us', isLocal: false };
  return {
    type: { ...type, logical },
    column: { ...column, nanos: nanos.map((more) => Math.floor(more / 1000) * 1000) },
    misfits: [],
    hasLostNanos: rowsFailing(column, (row) => nanos[row] % 1000 === 0).length > 0,
  };
}

function toDates(column: NumberColumn): Converted {
  const { values, nanos } = column;
  return {
    type: { type: 'timestamp', logical: { kind: 'timestamp', unit: 'day', isLocal: true } },
    column,
    misfits: rowsFailing(column, (row) => values[row] % DAY === 0 && isInCalendar(values[row]) && !nanos?.[row]),
  };
}

function toNarrowNumbers(column: NumberColumn, type: ValueType): Converted {
  const narrow = narrower(type);
  const values = column.values.map((value) => narrow(value) ?? 0);
  const misfits = rowsFailing(column, (row) => narrow(column.values[row]) !== undefined);
  return { type, column: { ...column, values }, misfits };
}

/** Gives a number as an integer of fewer bits or as a float, or undefined if it does not fit. */
function narrower({ logical }: ValueType): (value: number) => number | undefined {
  if (logical?.kind !== 'integer')
    return (value) => (Number.isFinite(value) && !Number.isFinite(Math.fround(value)) ? undefined : Math.fround(value));
  const limit = 2 ** (logical.bits - 1);
  return (value) => (Number.isInteger(value) && value >= -limit && value < limit ? value + 0 : undefined);
}

function byText(field: Field, column: Column, type: ValueType): Converted {
  const { length } = column.values;
  const writer = new ColumnWriter({ name: field.name, nullable: true, ...type }, length);
  const textOf = cellText(field, column);
  const parse = parserOf(type);
  const misfits = rowsFailing(column, (row) => {
    const value = parse(textOf(row) as string);
    writer[type.type](row, value);
    return value !== undefined;
  });
  return { type, column: writer.finish(length), misfits };
}

/** Each parser gives undefined for text that does not spell a value of the type. */
function parserOf(type: ValueType): (text: string) => unknown {
  const { logical } = type;
  if (logical?.kind === 'decimal') return (text) => canonicalDecimal(text, logical);
  if (logical?.kind === 'date') return (text) => (isDateText(text) ? text : undefined);
  const narrow = narrower(type);
  if (logical?.kind === 'integer') return (text) => narrow(Number(parseLong(text)));
  if (logical?.kind === 'float') return (text) => (isNumber(text) ? narrow(Number(text)) : undefined);
  if (type.type === 'double') return (text) => (isNumber(text) && !exceedsDouble(text) ? Number(text) : undefined);
  if (type.type === 'boolean') return (text) => (/^(?:true|false)$/i.test(text) ? /^t/i.test(text) : undefined);
  if (type.type === 'timestamp') return parseTime;
  return type.type === 'bigint' ? parseLong : (text) => text;
}

function isNumber(text: string): boolean {
  return NUMBER.test(text) || /^(?:NaN|-?Infinity)$/.test(text);
}

function parseLong(text: string): bigint | undefined {
  const { whole, rest } = (NUMBER.test(text) && splitDecimal(text)) || {};
  return whole !== undefined && rest === '' && BigInt.asIntN(64, whole) === whole ? whole : undefined;
}

function parseTime(text: string): number | undefined {
  const [, date = '', clock = '00:00:00', fraction = '', zone = 'Z'] = ISO_TIME.exec(text) ?? [];
  const millis = isDateText(date) ? Date.parse(`${date}T${clock}${zone}`) : Number.NaN;
  const micros = Number(fraction.padEnd(6, '0'));
  return Number.isNaN(millis) ? undefined : timestampOf(millis + Math.floor(micros / 1000), micros % 1000);
}
