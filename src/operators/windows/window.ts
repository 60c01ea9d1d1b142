import type { ByteReader } from '../../base/bytes.js';
import { type Duration, parseDuration } from '../../base/duration.js';
import { MillraceError } from '../../base/errors.js';
import { repeated } from '../../base/names.js';
import { invalidOption } from '../../base/options.js';
import { quote } from '../../base/text.js';
import { type ColumnBatch, type Field, namesOf, timesOf } from '../../columns/batch.js';
import { groupRows } from '../../columns/grouping.js';
import { readCell } from '../../columns/keys.js';
import { typeName } from '../../columns/logical-types.js';
import type { OperatorContext, StateSpec } from '../../contracts/operator.js';
import { type Keyed, stateSpec } from '../keyed.js';
import { ExactWriter } from '../stored-rows.js';
import { Aggregator, type NamedAggregate, type Totals } from './aggregates.js';
import { overflowOf, overflowOfBounds, rejectedWindow, resultField, resultOf } from './results.js';

/** How rows are put into windows. A fixed window is tumbling or sliding. */
export type Window =
  | { readonly kind: 'fixed'; readonly size: number; readonly every: number }
  | { readonly kind: 'session'; readonly gap: number };

// A row is added to each of its windows, so their number bounds the work for one row.
const MAX_WINDOWS_OF_A_ROW = 10_000;

function parseMillis(duration: Duration, option: string): number {
  const millis = parseDuration(duration, option);
  if (millis < 1 || !Number.isInteger(millis))
    throw invalidOption(option, duration, 'a whole number of milliseconds above 0');
  return millis;
}

/** Windows that do not overlap, aligned to 1970 in UTC. */
export function tumbling(size: Duration): Window {
  return sliding(size, size);
}

/** Windows of length `size` that start at intervals of `every`, and so overlap. */
export function sliding(size: Duration, every: Duration): Window {
  const window = {
    kind: 'fixed',
    size: parseMillis(size, 'The size of a window'),
    every: parseMillis(every, 'The step of a sliding window'),
  } as const;
  if (window.every <= window.size && window.size / window.every <= MAX_WINDOWS_OF_A_ROW) return window;
  throw invalidOption(
    'The step of a sliding window',
    every,
    `at most its size, and at least a ${MAX_WINDOWS_OF_A_ROW}th of that`,
  );
}

/** A window for each burst of a key's rows. It ends `gap` after the last row. */
export function session(gap: Duration): Window {
  return { kind: 'session', gap: parseMillis(gap, 'The gap of a session') };
}

export interface Aggregation extends Keyed {
  readonly time: string;
  readonly aggregates: readonly NamedAggregate[];
  readonly output: readonly Field[];
  readonly emit: 'final' | 'updates';
  /** The windows' size for messages, where an earlier step has already moved each row to its window's end. */
  readonly realSize?: number;
}

export function windowFields(key: readonly Field[], aggregates: readonly NamedAggregate[]): Field[] {
  const bounds = ['windowStart', 'windowEnd'].map((name): Field => ({ name, type: 'timestamp', nullable: false }));
  const fields = [...key, ...bounds, ...aggregates.map(resultField)];
  const [twice] = repeated(namesOf(fields));
  if (twice === undefined) return fields;
  throw new MillraceError(
    'INVALID_OPTION',
    `A window's rows would have two columns named ${quote(twice)}. Give one another name.`,
  );
}

/** Sessions have no `size`. The texts of `window` and of the aggregates are part of the checkpoint format. */
export function windowSpec(options: Aggregation, window: string, size?: number): StateSpec {
  const aggregates = options.aggregates
    .map(({ kind, column, field }) => `${kind}(${column ?? ''}) as ${typeName(field)}`)
    .join(', ');
  const totals = options.aggregates.map(({ field, kind }) => [field.name, kind] as const);
  return stateSpec(
    'window',
    options,
    { records: 'windows', size, totals },
    { window, 'list of aggregates': aggregates },
  );
}

/** The grouped input and the output of one batch, for fixed windows and sessions alike. */
export class WindowBatch {
  readonly groups: ReturnType<typeof groupRows>;
  readonly times: Float64Array;
  readonly aggregator: Aggregator;
  private readonly out: ExactWriter;
  private readonly reject: OperatorContext['reject'];

  constructor(
    input: ColumnBatch,
    private readonly options: Aggregation,
    { allocate, reject }: OperatorContext,
  ) {
    const { key, time, aggregates, output } = options;
    this.groups = groupRows(input, {
      key: namesOf(key),
      time,
      wanted: aggregates.map(({ column }) => column),
      allocate,
    });
    this.times = timesOf(this.groups.rows, time);
    this.aggregator = new Aggregator(aggregates, this.groups.rows);
    this.reject = reject;
    this.out = new ExactWriter(output);
  }

  /** A window whose result overflows is rejected. Its totals are committed, so a failure would recur at each restart. */
  emit(key: ByteReader, start: number, end: number, totals: Totals): void {
    const { key: keyFields, aggregates, output, realSize } = this.options;
    const cells: unknown[] = [];
    for (const { type } of keyFields) cells.push(readCell(key, type === 'json' ? 'string' : type));
    cells.push(start, end);
    let overflow = overflowOfBounds(start, end);
    for (let column = 0; column < aggregates.length; column++) {
      const result = resultOf(aggregates[column], totals[column]);
      overflow ??= overflowOf(aggregates[column], result);
      cells.push(result);
    }
    if (overflow === undefined) return this.out.rows.addCells(cells);
    if (realSize !== undefined) cells[keyFields.length] = end - realSize;
    this.reject(rejectedWindow(output, keyFields.length, cells, overflow));
  }

  finish(): ColumnBatch {
    return this.out.finish();
  }
}
