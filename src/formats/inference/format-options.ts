import type { ConstantColumns, DecimalMark } from '../dialect.js';

export const INPUT_FORMATS = ['jsonl', 'json', 'csv', 'tsv', 'influx', 'parquet'] as const;

/** How input is written. Each option is detected by default. */
export interface FormatOptions {
  readonly format?: (typeof INPUT_FORMATS)[number];
  /** One ASCII character. */
  readonly delimiter?: string;
  readonly decimal?: DecimalMark;
  /** The number of lines above the header. */
  readonly skipLines?: number;
  /** Names for the columns of a file that has no header. */
  readonly columns?: readonly string[];
  /** Texts that stand for null, such as `'NA'` or `'-200'`. */
  readonly nullValues?: readonly string[];
  /** The rows of a JSON document are the array at this path, such as `'data.items'`. */
  readonly rowsAt?: string;
  /** @internal With `columns`: even a line that repeats their names is a row. */
  readonly headerless?: boolean;
  /** @internal The columns whose fields keep the spaces around them. */
  readonly untrimmed?: readonly string[];
}

export interface SniffHints extends FormatOptions {
  /** The name of the input, for messages. */
  readonly name: string;
  /** The fields that the job reads. `time` lists those of them that hold its time. */
  readonly wanted: readonly string[];
  readonly time: readonly string[];
  readonly constants?: ConstantColumns;
}
