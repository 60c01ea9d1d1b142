import type { FieldType, ValueType } from '../../../columns/batch.js';
import { hasDigits } from '../../exact-values.js';
import type { Features } from '../features.js';
import { toBytes } from './bytes.js';
import { fromJson, fromJsonText, isContainer } from './json.js';
import { quoted, toScalar } from './scalars.js';
import { isDateType } from './times.js';
import type { ColumnType, Converter } from './types.js';

function jsonOf(from: FieldType, text: string): string {
  return from === 'string' || from === 'timestamp' || !hasDigits(text) ? quoted(text) : text;
}

/**
 * Undefined if the column takes no value of the field's type. Converters check each value, since the server would
 * silently clamp, round, wrap or misread many values that do not fit.
 */
export function converterFor(
  { type: from, logical }: ValueType,
  type: ColumnType,
  features: Features,
): Converter | undefined {
  if (type.name.endsWith('String')) return logical?.kind === 'binary' ? toBytes(type) : toScalar(from, type, features);
  if (from === 'json') return fromJson(type, features);
  if (isContainer(type)) return from === 'string' && !logical ? fromJsonText(type, features) : undefined;
  if (from === 'timestamp' && !isDateType(type) && !/^(Dynamic|Variant)$/.test(type.name)) return undefined;
  const scalar = toScalar(from, type, features);
  if (scalar) return scalar;
  const convert = fromJson(type, features);
  return (text) => convert(jsonOf(from, text));
}
