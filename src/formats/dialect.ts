export type DecimalMark = '.' | ',';

/** Null where the file has not shown it, and `either` where a point is in doubt too, as it is between semicolons. */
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

/** Its names are those of the file's first header. */
export type CsvDialect = CsvSyntax &
  Omit<CsvHeader, 'defaults'> & {
    readonly format: 'csv';
    /** The header that the next rows go by, in a file of several tables. */
    readonly header?: CsvHeader;
    /** Whether it is InfluxDB's annotated CSV, with or without its annotations. */
    readonly annotated?: boolean;
    /** Whether every line that is not blank is a row, even one of empty fields or of the columns' names. */
    readonly headerless?: boolean;
    /** For each column, whether its fields keep the spaces around them. */
    readonly untrimmed?: readonly boolean[];
    /** The fewest fields that a row may have. */
    readonly minFields: number;
    /** For each column, where it is known. */
    readonly marks: readonly (DecimalMark | null)[];
  };

export type InfluxDialect = { readonly format: 'influx'; readonly newline: number };

/**
 * Columns that have one value in all rows of a file. Of two with one name, the later counts. A name that `isExact` is
 * another column than one that differs from it in case.
 */
export type ConstantColumns = readonly (readonly [name: string, value: string | null, isExact: boolean])[];

export type Dialect = (JsonDialect | CsvDialect | InfluxDialect) & { readonly constants?: ConstantColumns };

export interface SniffedFormat {
  readonly dialect: Dialect;
  /** Where the first row may start. */
  readonly start: number;
  /** What was skipped, which the user should hear once. */
  readonly notice?: string;
}

export interface SniffedText extends SniffedFormat {
  /** The lines before `start`. */
  readonly line: number;
}
