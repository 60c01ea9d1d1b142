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
import { type NamedAggregate, Totaller, type Totals } from './aggregates.js';
import { misfitOf, misfitOfBounds, rejectedWindow, resultField, resultOf } from './results.js';

/** How rows are put into windows. */
export type Window =
  | { readonly kind: 'fixed'; readonly size: number; readonly every: number }
  | { readonly kind: 'session'; readonly gap: number };

// A row is added to each of its windows.
const MAX_WINDOWS_OF_A_ROW = 10_000;

function positive(duration: Duration, option: string): number {
  const millis = parseDuration(duration, option);
  if (millis < 1 || !Number.isInteger(millis))
    throw invalidOption(option, duration, 'a whole number of milliseconds above 0');
  return millis;
}

/** Windows side by side, counted from 1970 in UTC. */
export function tumbling(size: Duration): Window {
  return sliding(size, size);
}

/** Windows that overlap: one starts `every` so often. */
export function sliding(size: Duration, every: Duration): Window {
  const window = {
    kind: 'fixed',
    size: positive(size, 'The size of a window'),
    every: positive(every, 'The step of a sliding window'),
  } as const;
  if (window.every <= window.size && window.size / window.every <= MAX_WINDOWS_OF_A_ROW) return window;
  throw invalidOption(
    'The step of a sliding window',
    every,
    `at most its size, and at least a ${MAX_WINDOWS_OF_A_ROW}th of that`,
  );
}

/** A window for each run of a key's rows, which ends `gap` after the last. */
export function session(gap: Duration): Window {
  return { kind: 'session', gap: positive(gap, 'The gap of a session') };
}

export interface Aggregation extends Keyed {
  readonly time: string;
  readonly aggregates: readonly NamedAggregate[];
  readonly output: readonly Field[];
  readonly emit: 'final' | 'updates';
  /** Where an earlier step has moved each row to the end of each of its windows: their real size, for messages. */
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

/** Sessions have no `size`. */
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

/** What both kinds of window need for one batch. */
export class WindowBatch {
  readonly groups: ReturnType<typeof groupRows>;
  readonly times: Float64Array;
  readonly totaller: Totaller;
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
    this.times = timesOf(this.groups.rows, time) as Float64Array;
    this.totaller = new Totaller(aggregates, this.groups.rows);
    this.reject = reject;
    this.out = new ExactWriter(output);
  }

  /** A window whose result does not fit is rejected: its totals are committed, so to fail would be to fail for ever. */
  emit(key: ByteReader, start: number, end: number, totals: Totals): void {
    const { key: keyFields, aggregates, output, realSize } = this.options;
    const cells: unknown[] = [];
    for (const { type } of keyFields) cells.push(readCell(key, type === 'json' ? 'string' : type));
    cells.push(start, end);
    let misfit = misfitOfBounds(start, end);
    for (let column = 0; column < aggregates.length; column++) {
      const result = resultOf(aggregates[column], totals[column]);
      misfit ??= misfitOf(aggregates[column], result);
      cells.push(result);
    }
    if (misfit === undefined) return this.out.rows.addCells(cells);
    if (realSize !== undefined) cells[keyFields.length] = end - realSize;
    this.reject(rejectedWindow(output, keyFields.length, cells, misfit));
  }

  finish(): ColumnBatch {
    return this.out.finish();
  }
}
