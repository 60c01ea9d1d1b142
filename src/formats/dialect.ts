export type DecimalMark = '.' | ',';

export type JsonDialect = {
  readonly format: 'json';
  /** `lines` has one object a line. `values` has objects in an array, or spread over lines. */
  readonly framing: 'lines' | 'values';
};

export type CsvSyntax = { readonly delimiter: number; readonly newline: number };

export type CsvDialect = CsvSyntax & {
  readonly format: 'csv';
  readonly names: readonly string[];
  /** The columns that the header does not name. They exist only where they hold something. */
  readonly unnamed: readonly string[];
  /** Whether every line that is not blank is a row, even one of empty fields or of the columns' names. */
  readonly headerless?: boolean;
  /** For each column, whether its fields keep the spaces around them. */
  readonly untrimmed?: readonly boolean[];
  /** The fewest fields that a row may have. */
  readonly minFields: number;
  /** For each column, where it is known. */
  readonly marks: readonly (DecimalMark | null)[];
};

export type Dialect = JsonDialect | CsvDialect;
