import type { Json } from '../../../base/json.js';
import type { ValueType } from '../../../columns/batch.js';
import { isDecimalType } from '../../../columns/logical-types.js';
import type { MetaData } from './actions.js';

/** A primitive type is its name, such as `long` or `decimal(10,2)`. */
export type DeltaType =
  | string
  | { readonly type: 'struct'; readonly fields: readonly DeltaField[] }
  | { readonly type: 'array'; readonly elementType: DeltaType; readonly containsNull: boolean }
  | {
      readonly type: 'map';
      readonly keyType: DeltaType;
      readonly valueType: DeltaType;
      readonly valueContainsNull: boolean;
    };

export type DeltaField = {
  readonly name: string;
  readonly type: DeltaType;
  readonly nullable: boolean;
  readonly metadata?: { readonly [key: string]: Json | undefined };
};

const integer = (bits: number): ValueType => ({ type: 'int', logical: { kind: 'integer', bits, isSigned: true } });

const PRIMITIVES = new Map<string, ValueType>([
  ['string', { type: 'string' }],
  ['boolean', { type: 'boolean' }],
  ['long', { type: 'bigint' }],
  ['integer', integer(32)],
  ['short', integer(16)],
  ['byte', integer(8)],
  ['double', { type: 'double' }],
  ['float', { type: 'double', logical: { kind: 'float' } }],
  ['binary', { type: 'string', logical: { kind: 'binary' } }],
  ['date', { type: 'string', logical: { kind: 'date' } }],
  ['timestamp', { type: 'timestamp' }],
  ['timestamp_ntz', { type: 'timestamp', logical: { kind: 'timestamp', unit: 'us', isLocal: true } }],
]);

/** The table's columns, partition columns too. Throws a plain error if the schema is damaged. */
export function parseSchema({ schemaString }: MetaData): readonly DeltaField[] {
  const { fields } = JSON.parse(schemaString) as { fields?: readonly Partial<DeltaField>[] };
  if (!Array.isArray(fields) || !fields.every((field) => typeof field?.name === 'string' && field.type))
    throw new Error('its schema has no list of columns');
  return fields;
}

/** Our type for a primitive type, such that its Parquet form is Delta's. Undefined for any other, and for a variant. */
export function valueTypeOf(type: DeltaType): ValueType | undefined {
  if (typeof type !== 'string') return undefined;
  const [, precision, scale] = (/^decimal\(\s*(\d+)\s*,\s*(\d+)\s*\)$/.exec(type) ?? []).map(Number);
  if (!isDecimalType(precision, scale)) return PRIMITIVES.get(type);
  return { type: 'string', logical: { kind: 'decimal', precision, scale } };
}

/** A type's name for messages. That of a nested type is `struct`, `array` or `map`. */
export function deltaTypeName(type: DeltaType): string {
  return typeof type === 'string' ? type : type.type;
}

/** The fields, and all that are nested in them. */
export function allFields(fields: readonly DeltaField[]): DeltaField[] {
  const fieldsIn = (type: DeltaType): DeltaField[] => {
    if (typeof type === 'string') return [];
    if (type.type === 'struct') return allFields(type.fields);
    return type.type === 'array' ? fieldsIn(type.elementType) : [type.keyType, type.valueType].flatMap(fieldsIn);
  };
  return fields.flatMap((field) => [field, ...fieldsIn(field.type)]);
}

/** Delta's names are the same in any case. */
export function findColumn<T extends { readonly name: string }>(columns: readonly T[], name: string): T | undefined {
  const lower = name.toLowerCase();
  return columns.find((column) => column.name.toLowerCase() === lower);
}
