import type FastCheck from 'fast-check';
import type { Arbitrary } from 'fast-check';
import { decimalText } from '../base/decimals.js';
import { DAY, HOUR } from '../base/time.js';
import type { Field } from '../columns/batch.js';
import type { AnyRow } from '../columns/row-reader.js';
import { MISHAPS, type Mishap } from './machine.js';

type Checker = typeof FastCheck;

export interface Fault {
  /** A stop is a clean one, at the end of its step. */
  readonly kind: Mishap | 'stop';
  /** Picks the disk call. A step's first fault comes in its own work, and each later one after the restart. */
  readonly at: number;
  /** What happens before the query starts again. */
  readonly meanwhile: 'nothing' | 'consumer' | 'damaged snapshot' | 'damaged commit';
}

export interface Step<Row = AnyRow> {
  /** How far the clock moves first. */
  readonly wait: number;
  readonly rows: readonly Row[];
  readonly hasBadLine: boolean;
  /** Whether no batch without input follows. */
  readonly isBusy: boolean;
  readonly faults: readonly Fault[];
}

/** All that decides one run of a job. */
export interface Scenario {
  readonly start: number;
  readonly steps: readonly Step[];
  /** Those of the drain and the stop that end it. */
  readonly lastFaults: readonly Fault[];
  /** Whether input is logged in the checkpoint, as that of an observable is. */
  readonly isLogged: boolean;
  /** For the disk, and for the ids. */
  readonly seed: number;
}

const START = Date.UTC(2024, 0, 1);
// The job's own durations are not known, so each story has its unit of time.
const TICKS = [1000, 10_000, 60_000, 600_000, HOUR, DAY];

/** Mostly the first, toward which it also shrinks. */
function mostly<T>(fc: Checker, usual: T, weight: number, ...others: T[]): Arbitrary<T> {
  return fc.constantFrom(...Array<T>(weight).fill(usual), ...others);
}

function outline<Row>(
  fc: Checker,
  row: Arbitrary<Row>,
): Arbitrary<Omit<Scenario, 'start' | 'steps'> & { steps: Step<Row>[] }> {
  const fault = fc.record<Fault>({
    kind: fc.constantFrom('kill', 'power cut', ...MISHAPS, 'stop'),
    at: fc.noShrink(fc.noBias(fc.nat(999))),
    meanwhile: mostly<Fault['meanwhile']>(fc, 'nothing', 5, 'consumer', 'damaged snapshot', 'damaged commit'),
  });
  const faults = fc.oneof({ withCrossShrink: true }, fc.constant([]), fc.array(fault, { minLength: 1, maxLength: 3 }));
  const step = fc.record({
    wait: fc.constantFrom(0, 0, 1, 1, 2, 5, 20),
    rows: fc.array(row, { maxLength: 5 }),
    hasBadLine: mostly(fc, false, 7, true),
    isBusy: mostly(fc, false, 3, true),
    faults,
  });
  const steps = fc.array(step, { minLength: 1, maxLength: 8, size: 'max' });
  return fc.record({ steps, lastFaults: faults, isLogged: fc.boolean(), seed: fc.noShrink(fc.noBias(fc.integer())) });
}

/** The three values that a column has in one story, so that keys and values repeat. */
function poolOf(fc: Checker, { type, logical }: Field): Arbitrary<readonly unknown[]> {
  const whole = fc.oneof(fc.nat(5), fc.integer({ min: -50, max: 250 }));
  const three = (value: Arbitrary<unknown>): Arbitrary<unknown[]> => fc.tuple(value, value, value);
  if (logical?.kind === 'date') return fc.constant(['2024-01-31', '2024-02-29', '1969-12-31']);
  if (logical?.kind === 'decimal')
    return three(whole.map((digits) => decimalText(digits % 10 ** logical.precision, logical.scale)));
  if (type === 'string') return mostly(fc, ['a', 'b', 'c'], 4, ['a', 'A', ''], ['é/..', '"x",\n', '=1']);
  if (type === 'boolean') return fc.constant([false, true, true]);
  if (type === 'json') return fc.constant([{}, { a: 1 }, { a: [2, 'b'] }]);
  if (type === 'bigint')
    return three(
      fc.oneof(
        whole.map(BigInt),
        fc.nat(3).map((n) => 2n ** 53n + BigInt(n)),
      ),
    );
  return three(
    type === 'double'
      ? fc.oneof(
          whole,
          whole.map((n) => n + 0.1),
        )
      : whole,
  );
}

/** An index into the column's pool, or for a time how many ticks it is behind the clock. */
function cellOf(fc: Checker, { type, nullable }: Field): Arbitrary<number | null> {
  const cell =
    type === 'timestamp' ? fc.constantFrom(0, 0, 0, 0, 1, 1, 1, 2, 2, 3, 6, 30, -3) : fc.constantFrom(0, 0, 1, 1, 2);
  return nullable ? fc.option(cell) : cell;
}

/** Stories whose rows are made from the columns: few keys, repeated values, and tied and late times. */
export function storiesOf(fc: Checker, fields: readonly Field[]): Arbitrary<Scenario> {
  const row = fc.tuple(...fields.map((field) => cellOf(fc, field)));
  const pools = fc.tuple(...fields.map((field) => poolOf(fc, field)));
  return fc.tuple(outline(fc, row), pools, fc.constantFrom(...TICKS)).map(([story, values, tick]) => {
    let clock = START;
    const valueAt = (cell: number | null, i: number): unknown =>
      cell === null ? null : fields[i].type === 'timestamp' ? clock - cell * tick : values[i][cell];
    const steps = story.steps.map((step) => {
      clock += step.wait * tick;
      const rows = step.rows.map((cells) =>
        Object.fromEntries(cells.map((cell, i) => [fields[i].name, valueAt(cell, i)])),
      );
      return { ...step, wait: step.wait * tick, rows };
    });
    return { ...story, start: START, steps };
  });
}

/** Stories with the user's rows. `given` makes one row at a time, or a whole list, which is cut and keeps its order. */
export function storiesWith(fc: Checker, fields: readonly Field[], given: Arbitrary<unknown>): Arbitrary<Scenario> {
  const isList = Array.isArray(fc.sample(given, { numRuns: 1, seed: 0 })[0]);
  const dealt = isList
    ? fc.tuple(outline(fc, fc.constant(null)), given).map(([story, list]) => {
        const rest = [...(list as unknown[])];
        const steps = story.steps.map((step, i, { length }) => ({
          ...step,
          rows: rest.splice(0, i + 1 < length ? step.rows.length : rest.length),
        }));
        return { ...story, steps };
      })
    : outline(fc, given);
  const times = fields.filter(({ type }) => type === 'timestamp');
  return fc.tuple(dealt, fc.constantFrom(...TICKS)).map(([story, tick]) => {
    const steps = story.steps.map((step) => ({ ...step, wait: step.wait * tick, rows: step.rows as AnyRow[] }));
    // Rows that are ahead of the clock would move no watermark.
    const given = steps.flatMap(({ rows }) => rows.flatMap((row) => times.map(({ name }) => Number(row?.[name]) || 0)));
    return { ...story, steps, start: given.reduce((a, b) => Math.max(a, b), START) };
  });
}
