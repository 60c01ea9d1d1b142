// Writes a column's values. The usual pairs of types go straight from the typed arrays. All else goes through text and
// a `Converter`, which decides: a fast path only takes values that surely fit.

import { isUtf8 } from 'node:buffer';
import { type ByteWriter, bufferOf, copyBytes, viewOf } from '../../base/bytes.js';
import { microsPart } from '../../base/time.js';
import {
  type Column,
  type ColumnBatch,
  columnNamed,
  type Field,
  type NumberColumn,
  startOf,
  type TextColumn,
} from '../../columns/batch.js';
import { cellText, cellTextByName } from '../../columns/cell-text.js';
import type { ColumnType } from './catalog.js';
import type { ColumnBinding } from './column-bindings.js';
import { INTEGER_BYTES, maxLengthOf, microsStepOf, TEXT_TYPES } from './values.js';
import { EPOCH, startValue, writeBoolean, writeFloat, writeInteger, writeNull } from './wire.js';

/** False if the row's value does not fit. */
export type CellWriter = (out: ByteWriter, row: number) => boolean;

/** Within this many milliseconds of the epoch, a count of microseconds is a safe integer. */
const EXACT_MILLIS = 8e12;

function textWriter({ values, dictionary }: TextColumn, type: ColumnType, otherwise: CellWriter): CellWriter {
  const data = bufferOf(dictionary.data).subarray(0, dictionary.ends.at(-1) ?? 0);
  if (data.includes(0) || !isUtf8(data)) return otherwise;
  const [from, limit] = [viewOf(data), maxLengthOf(type)];
  return (out, row) => {
    const start = startOf(dictionary, values[row]);
    const end = dictionary.ends[values[row]];
    if (end - start > limit) return otherwise(out, row);
    const at = startValue(out, end - start);
    copyBytes(from, start, end, out.view, at);
    return true;
  };
}

function timeWriter({ values }: NumberColumn, type: ColumnType, otherwise: CellWriter): CellWriter {
  const step = microsStepOf(type);
  return (out, row) => {
    const millis = Math.floor(values[row]) - EPOCH;
    const micros = millis * 1000 + microsPart(values[row]);
    if (!(Math.abs(millis) < EXACT_MILLIS) || (step > 1 && micros % step !== 0)) return otherwise(out, row);
    writeInteger(out, 8, micros);
    return true;
  };
}

function integerWriter(values: Float64Array | BigInt64Array, bytes: number, otherwise: CellWriter): CellWriter {
  const end = 2 ** (8 * bytes - 1);
  return (out, row) => {
    const value = values[row];
    if (!(typeof value === 'bigint' || Number.isSafeInteger(value)) || value < -end || value >= end)
      return otherwise(out, row);
    writeInteger(out, bytes, value);
    return true;
  };
}

/** For rows that are not null. Undefined if the pair of types has no fast path. */
function fastWriter(field: Field, column: Column, type: ColumnType, otherwise: CellWriter): CellWriter | undefined {
  const { name } = type;
  if (column.kind === 'text') return TEXT_TYPES.includes(name) ? textWriter(column, type, otherwise) : undefined;
  if (column.kind === 'f64' && field.type === 'timestamp') {
    const isLocal = field.logical?.kind === 'timestamp' && (field.logical.isLocal || field.logical.unit === 'day');
    const isSame = name === 'timestamp' || (name === 'timestamptz' && !isLocal);
    return isSame && !column.nanos ? timeWriter(column, type, otherwise) : undefined;
  }
  if (column.kind === 'bool') {
    if (name !== 'bool') return undefined;
    return (out, row) => {
      writeBoolean(out, column.values[row] !== 0);
      return true;
    };
  }
  const bytes = INTEGER_BYTES[name];
  if (bytes) return integerWriter(column.values, bytes, otherwise);
  if (column.kind !== 'f64' || name !== 'float8') return undefined;
  return (out, row) => {
    writeFloat(out, 8, column.values[row]);
    return true;
  };
}

export function textOf(rows: ColumnBatch, { field, takesWords }: ColumnBinding): (row: number) => string | null {
  return takesWords ? cellTextByName(rows, field.name) : cellText(field, columnNamed(rows, field.name));
}

export function cellWriter(rows: ColumnBatch, binding: ColumnBinding): CellWriter {
  const { field, column, convert, takesNull, takesWords } = binding;
  const textAt = textOf(rows, binding);
  const viaText: CellWriter = (out, row) => {
    const text = textAt(row);
    if (text !== null) return convert(out, text);
    writeNull(out);
    return takesNull;
  };
  // Reading a sparse column's arrays would make it dense.
  if (field.sparse || takesWords) return viaText;
  const values = columnNamed(rows, field.name);
  const write = fastWriter(field, values, column.type, viaText) ?? viaText;
  const { valid } = values;
  return valid ? (out, row) => (valid[row] ? write(out, row) : viaText(out, row)) : write;
}
