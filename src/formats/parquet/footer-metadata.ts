// Entries of a Parquet footer that help pandas to read partitioned folders.

import type { FileMetaData } from 'hyparquet';
import type { Field } from '../../columns/batch.js';

const KEY_START = 'millrace:json:';
const TEXT = 'large_string';

/** pandas refuses a partition column of Parquet's type JSON, so it is stored as text and flagged by these entries. */
export function jsonAsTextMetadata(fields: readonly Field[]): Record<string, string> {
  return Object.fromEntries(fields.filter(({ type }) => type === 'json').map(({ name }) => [KEY_START + name, 'true']));
}

/** Gives the columns that `jsonAsTextMetadata` flagged their type back. */
export function markJsonColumns({ schema, key_value_metadata: entries = [] }: FileMetaData): void {
  const keys = new Set(entries.map(({ key }) => key));
  for (const element of schema)
    if (element.converted_type === 'UTF8' && keys.has(KEY_START + element.name))
      Object.assign(element, { converted_type: 'JSON', logical_type: { type: 'JSON' } });
}

/** The name of a type in pyarrow. Decimals are named as text, since pandas can parse no name of a decimal. */
function typeName({ type, logical }: Field): string {
  if (logical?.kind === 'date') return 'date32[day]';
  if (type === 'timestamp') {
    const { unit = 'us', isLocal = false } = logical?.kind === 'timestamp' ? logical : {};
    if (unit === 'day') return 'date32[day]';
    return `timestamp[${unit === 'ns' ? unit : 'us'}${isLocal ? '' : ', tz=UTC'}]`;
  }
  return { string: TEXT, json: TEXT, boolean: 'bool', int: 'int64', bigint: 'int64', double: 'double' }[type];
}

/** Makes pandas give partition columns their own types. Otherwise it makes categories, and fails on a null. */
export function pandasMetadata(fields: readonly Field[]): Record<string, string> {
  const columns = fields.map((field) => ({
    name: field.name,
    field_name: field.name,
    pandas_type: 'object',
    numpy_type: `${typeName(field)}[pyarrow]`,
    metadata: null,
  }));
  return columns.length > 0 ? { pandas: JSON.stringify({ index_columns: [], column_indexes: [], columns }) } : {};
}
