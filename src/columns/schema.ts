import { MillraceError } from '../base/errors.js';
import { MAX_COLUMNS } from '../base/limits.js';
import { checkChoice, checkOptions, checkText, invalidOption } from '../base/options.js';
import { describe, quote } from '../base/text.js';
import { FIELD_TYPES, type Field, type FieldType, type ValueType } from './batch.js';
import { isDecimalType, type LogicalType, MAX_PRECISION } from './logical-types.js';

const TIME_UNITS = ['s', 'ms', 'us', 'ns'] as const;

export interface TimestampOptions {
  /** A date-fns pattern, such as `'dd/MM/yyyy HH:mm'`. */
  readonly format?: string;
  /** The zone of times that name none, such as `'Europe/Paris'`. UTC by default. */
  readonly zone?: string;
  /** The unit of times given as numbers. Milliseconds by default. */
  readonly unit?: (typeof TIME_UNITS)[number];
}

/** A column of a schema, and how to find it in the input. */
export interface ColumnSpec extends Field {
  /** Input fields or paths. Several are joined with a space. */
  readonly from: readonly string[];
  readonly time?: TimestampOptions;
  /** Whether an empty CSV field is empty text, even if the column is nullable. */
  readonly keepsEmpty?: boolean;
}

type Declaration = Omit<ColumnSpec, 'name'>;

type TypeName = FieldType | 'date' | 'decimal';

export class ColumnType<Value = unknown, Type extends TypeName = TypeName> {
  /** Carries the type parameters for the compiler. It is absent at run time. */
  declare readonly phantom?: { value: Value; type: Type };
  /** @internal */
  readonly declaration: Declaration;

  /** @internal */
  constructor(declaration: Declaration) {
    this.declaration = declaration;
  }

  nullable(): ColumnType<Value | null, Type> {
    return new ColumnType({ ...this.declaration, nullable: true });
  }

  /** Reads a renamed or nested (`'a.b'`) field. Several fields are joined with a space. */
  from(...fields: [string, ...string[]]): ColumnType<Value, Type> {
    for (const field of fields.length > 0 ? fields : [undefined]) checkText('The argument of from()', field);
    return new ColumnType({ ...this.declaration, from: fields });
  }
}

export type Schema = { readonly [name: string]: ColumnType };

export type Row<S extends Schema> = { -readonly [Name in keyof S]: NonNullable<S[Name]['phantom']>['value'] };

function typed<Value, Type extends FieldType>(type: Type, time?: TimestampOptions): ColumnType<Value, Type> {
  return new ColumnType({ type, nullable: false, from: [], time });
}

function typedText<Type extends TypeName>(logical: LogicalType): ColumnType<string, Type> {
  return new ColumnType({ type: 'string', logical, nullable: false, from: [] });
}

/** The column types of a schema. */
export const t = {
  string: (): ColumnType<string, 'string'> => typed('string'),
  boolean: (): ColumnType<boolean, 'boolean'> => typed('boolean'),
  /** A safe integer. */
  int: (): ColumnType<number, 'int'> => typed('int'),
  /** A 64-bit integer. */
  bigint: (): ColumnType<bigint, 'bigint'> => typed('bigint'),
  double: (): ColumnType<number, 'double'> => typed('double'),
  json: <T = unknown>(): ColumnType<T, 'json'> => typed('json'),
  /** Epoch milliseconds, whose fraction keeps microseconds. */
  timestamp: (options: TimestampOptions = {}): ColumnType<number, 'timestamp'> => {
    checkOptions('t.timestamp', options, ['format', 'zone', 'unit']);
    checkChoice('unit', options.unit, TIME_UNITS);
    return typed('timestamp', { ...options });
  },
  /** A day with no time or zone, such as `'2024-01-31'`. */
  date: (): ColumnType<string, 'date'> => typedText({ kind: 'date' }),
  /** Exact text such as `'19.90'`, of at most `precision` digits, of which `scale` stand after the point. */
  decimal: (precision: number, scale: number): ColumnType<string, 'decimal'> => {
    if (isDecimalType(precision, scale)) return typedText({ kind: 'decimal', precision, scale });
    throw new MillraceError(
      'INVALID_OPTION',
      `t.decimal(${describe(precision)}, ${describe(scale)}) needs a precision from 1 to ${MAX_PRECISION}, and a scale from 0 to the precision.`,
    );
  },
};

/** The reverse of `typeName`. */
export function parseType(name: string): ValueType | undefined {
  const [, precision, scale] = /^decimal\(\s*(\d+)\s*,\s*(\d+)\s*\)$/.exec(name)?.map(Number) ?? [];
  if (isDecimalType(precision, scale)) return { type: 'string', logical: { kind: 'decimal', precision, scale } };
  if (name === 'date') return { type: 'string', logical: { kind: 'date' } };
  const type = FIELD_TYPES.find((candidate) => candidate === name);
  return type && { type };
}

export function specsOf(schema: Schema): ColumnSpec[] {
  const entries = Object.entries(schema ?? {});
  if (entries.length === 0) throw invalidOption('A schema', schema, 'an object with columns, like { usr: t.string() }');
  if (entries.length > MAX_COLUMNS) {
    throw new MillraceError(
      'LIMIT_EXCEEDED',
      `A schema has ${entries.length} columns, and ${MAX_COLUMNS} is the limit. Leave out those that you do not need, or keep them in one t.json() column.`,
    );
  }
  return entries.map(([name, column]) => {
    const declaration = column?.declaration;
    if (!declaration) throw invalidOption(`Column ${quote(name)}`, column, 'a type such as t.string()');
    return { ...declaration, name, from: declaration.from.length > 0 ? declaration.from : [name] };
  });
}

export function fieldsOf(specs: readonly Field[]): Field[] {
  return specs.map(({ name, type, nullable, logical }) => ({ name, type, nullable, ...(logical && { logical }) }));
}
