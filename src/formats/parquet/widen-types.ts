// An inferred column keeps the type that its first files had. A later file may have values that this type cannot hold,
// and the output file with those values gets a wider type.

import { DAY, microsPart, nanosOf } from '../../base/time.js';
import type { Column, ColumnBatch, Field, NumberColumn, TextColumn } from '../../columns/batch.js';
import { firstRows } from '../../columns/keys.js';
import type { LogicalType, TimestampType, TimeUnit } from '../../columns/logical-types.js';
import { withoutNulls } from '../../columns/reshape.js';
import { TextReader } from '../../columns/row-reader.js';
import { shortestFloat } from '../avro/scalars.js';
import { NANOS_IN, parseBinary, parseClock } from './spellings.js';

const UUID = /^[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}$/;
// Times up to this one surely fit in 64 bits of nanoseconds.
const USUAL_MILLIS = 9.2e12;

/** The fields of a batch, with logical types that hold all of its values. */
export function widenFields({ fields, columns }: ColumnBatch): Field[] {
  return fields.map((field, i) =>
    field.logical ? { ...field, logical: widenType(field.logical, withoutNulls(columns[i])) } : field,
  );
}

function widenType(logical: LogicalType, column: Column): LogicalType | undefined {
  const numbers = column.values as Float64Array;
  switch (logical.kind) {
    case 'date':
    case 'duration':
      return logical;
    case 'decimal': {
      const { isUnsigned, ...decimal } = logical;
      return isUnsigned && textsOf(column).every((text) => BigInt(text) >> 64n === 0n) ? logical : decimal;
    }
    case 'timestamp':
      return widenTimestamp(logical, column as NumberColumn);
    case 'integer': {
      const least = logical.isSigned ? -(2 ** (logical.bits - 1)) : 0;
      return numbers.every((value) => value >= least && value < least + 2 ** logical.bits) ? logical : undefined;
    }
    case 'float':
      return numbers.every(isFloat) ? logical : undefined;
    case 'time': {
      const times = textsOf(column).map(parseClock);
      return times.includes(Number.NaN) ? undefined : { ...logical, unit: unitFor(times, logical.unit) };
    }
    case 'binary':
      return logical.length && textsOf(column).every((text) => parseBinary(text).length === logical.length)
        ? logical
        : { kind: 'binary' };
    case 'uuid':
      return textsOf(column).every((text) => UUID.test(text)) ? logical : undefined;
  }
}

function textsOf(column: Column): string[] {
  const { values, dictionary } = column as TextColumn;
  const reader = new TextReader(dictionary, 0);
  return Array.from(firstRows(values, dictionary.ends.length), (row) => reader.read(values[row]));
}

function isFloat(value: number): boolean {
  const float = Math.fround(value);
  return Object.is(float, value) || shortestFloat(float) === value;
}

/** `unit`, or the next finer one in which all of `nanos` are whole. */
function unitFor(nanos: readonly number[] | Float64Array, unit: TimeUnit): TimeUnit {
  if (unit === 'ns' || nanos.every((value) => value % NANOS_IN[unit] === 0)) return unit;
  return unitFor(nanos, unit === 'ms' ? 'us' : 'ns');
}

function widenTimestamp(logical: TimestampType, { values, nanos }: NumberColumn): TimestampType {
  if (logical.unit === 'day' && !nanos?.some(Boolean) && values.every((time) => time % DAY === 0)) return logical;
  const fractions = values.map((time, row) => microsPart(time) * 1000 + (nanos?.[row] ?? 0));
  const unit = unitFor(fractions, logical.unit === 'day' ? 'us' : logical.unit);
  const fits = (time: number, row: number): boolean => {
    if (Math.abs(time) < USUAL_MILLIS) return true;
    const exact = nanosOf(time) + BigInt(nanos?.[row] ?? 0);
    return BigInt.asIntN(64, exact) === exact;
  };
  if (unit !== 'ns' || values.every(fits)) return { ...logical, unit };
  return unitFor(fractions, 'us') === 'us' ? { ...logical, unit: 'us' } : { ...logical, unit, isWide: true };
}
