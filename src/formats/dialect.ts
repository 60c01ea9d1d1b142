// How text is written. A dialect is stored with input that is logged, so no member may be renamed.

import type { FieldType } from '../columns/batch.js';
import type { LogicalType } from '../columns/logical-types.js';

export type DecimalMark = '.' | ',';

/** Null if the file has not shown its mark. `either` if even 1.234 is ambiguous, as it is between semicolons. */
export type KnownDecimalMark = DecimalMark | 'either' | null;

export type JsonDialect = {
  readonly format: 'json';
  /** `lines` has one object a line. `values` has objects in an array, or spread over lines. */
  readonly framing: 'lines' | 'values';
  /** The path of the array that holds the rows, where a document wraps them. Reading starts inside that array. */
  readonly rowsAt?: string;
};

export type CsvSyntax = { readonly delimiter: number; readonly newline: number };

export type CsvHeader = {
  readonly names: readonly string[];
  /** The columns that the header does not name. They exist only where they hold something. */
  readonly unnamed: readonly string[];
  /** For each column, what an empty field stands for. */
  readonly defaults?: readonly string[];
};

/** `names` are those of the file's first header. */
export type CsvDialect = CsvSyntax &
  Omit<CsvHeader, 'defaults'> & {
    readonly format: 'csv';
    /** The header of the next rows, in a file of several tables. */
    readonly header?: CsvHeader;
    /** Whether the file is InfluxDB's annotated CSV, with or without its annotations. */
    readonly annotated?: boolean;
    /** Whether every line that is not blank is a row, even one of empty fields or of the columns' names. */
    readonly headerless?: boolean;
    /** For each column, whether its fields keep the spaces around them. */
    readonly untrimmed?: readonly boolean[];
    /** A row with fewer fields than this is rejected. */
    readonly minFields: number;
    /** The decimal mark of each column, where it is known. */
    readonly marks: readonly (DecimalMark | null)[];
  };

export type InfluxDialect = { readonly format: 'influx'; readonly newline: number };

/**
 * Columns that have one value in all rows of a file. Of two with one name, the later wins. A name matches a field in
 * any letter case, unless it `isExact`. Without a `type`, the value is parsed like a CSV field.
 */
export type ConstantColumns = readonly (Constant | readonly [...Constant, type: ConstantType])[];
type Constant = readonly [name: string, value: string | null, isExact: boolean];
export type ConstantType = { readonly type: FieldType; readonly logical?: LogicalType };

export type Dialect = (JsonDialect | CsvDialect | InfluxDialect) & { readonly constants?: ConstantColumns };

export interface SniffedFormat {
  readonly dialect: Dialect;
  /** The byte offset at which the first row may start. */
  readonly start: number;
  /** Tells the user, once, what was skipped. */
  readonly notice?: string;
}

export interface SniffedText extends SniffedFormat {
  /** The number of lines before `start`. */
  readonly line: number;
}
