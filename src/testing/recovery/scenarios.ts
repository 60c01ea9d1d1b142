import type FastCheck from 'fast-check';
import type { Arbitrary } from 'fast-check';
import { decimalText } from '../../base/decimals.js';
import { DAY, HOUR } from '../../base/time.js';
import type { Field } from '../../columns/batch.js';
import type { AnyRow } from '../../columns/row-reader.js';
import { FAULT_KINDS, type FaultKind } from '../machine.js';

type Checker = typeof FastCheck;

export interface Fault {
  /** A `stop` is a clean shutdown at the end of its step. */
  readonly kind: FaultKind | 'stop';
  /** Picks the system call that fails. A step's first fault hits the step's work, and each later one hits the restart. */
  readonly at: number;
  /** What happens before the query starts again. */
  readonly whileDown: 'nothing' | 'consumer' | 'damaged snapshot' | 'damaged commit';
}

export interface Step<Row = AnyRow> {
  /** How far the clock moves first. */
  readonly wait: number;
  readonly rows: readonly Row[];
  readonly hasBadLine: boolean;
  /** Whether more input is waiting, so that no batch without input follows. */
  readonly isBusy: boolean;
  readonly faults: readonly Fault[];
}

/** Everything that decides one run of a job. */
export interface Scenario {
  readonly start: number;
  readonly steps: readonly Step[];
  /** The faults during the final drain and stop. */
  readonly lastFaults: readonly Fault[];
  /** Whether input is logged in the checkpoint, as that of an observable is. */
  readonly isLogged: boolean;
  /** The seed for the disk's behaviour and for ids. */
  readonly seed: number;
}

const START = Date.UTC(2024, 0, 1);
// The job's durations are not known, so each scenario picks a unit of time.
const TICKS = [1000, 10_000, 60_000, 600_000, HOUR, DAY];

/** Gives `usual` `weight` times as often as each other value, and shrinks toward it. */
function mostly<T>(fc: Checker, usual: T, weight: number, ...others: T[]): Arbitrary<T> {
  return fc.constantFrom(...Array<T>(weight).fill(usual), ...others);
}

function skeleton<Row>(
  fc: Checker,
  row: Arbitrary<Row>,
): Arbitrary<Omit<Scenario, 'start' | 'steps'> & { steps: Step<Row>[] }> {
  const fault = fc.record<Fault>({
    kind: fc.constantFrom('kill', 'power cut', ...FAULT_KINDS, 'stop'),
    at: fc.noShrink(fc.noBias(fc.nat(999))),
    whileDown: mostly<Fault['whileDown']>(fc, 'nothing', 5, 'consumer', 'damaged snapshot', 'damaged commit'),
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

/** The three values that a column has in one scenario, so that keys and values repeat. */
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

/** Scenarios whose rows are generated from the columns, with few keys, repeated values, and tied and late times. */
export function scenariosOf(fc: Checker, fields: readonly Field[]): Arbitrary<Scenario> {
  const row = fc.tuple(...fields.map((field) => cellOf(fc, field)));
  const pools = fc.tuple(...fields.map((field) => poolOf(fc, field)));
  return fc.tuple(skeleton(fc, row), pools, fc.constantFrom(...TICKS)).map(([scenario, values, tick]) => {
    let clock = START;
    const valueAt = (cell: number | null, i: number): unknown =>
      cell === null ? null : fields[i].type === 'timestamp' ? clock - cell * tick : values[i][cell];
    const steps = scenario.steps.map((step) => {
      clock += step.wait * tick;
      const rows = step.rows.map((cells) =>
        Object.fromEntries(cells.map((cell, i) => [fields[i].name, valueAt(cell, i)])),
      );
      return { ...step, wait: step.wait * tick, rows };
    });
    return { ...scenario, start: START, steps };
  });
}

/** Scenarios with the user's rows. `given` makes one row at a time, or a whole list that is split over the steps. */
export function scenariosWith(fc: Checker, fields: readonly Field[], given: Arbitrary<unknown>): Arbitrary<Scenario> {
  const isList = Array.isArray(fc.sample(given, { numRuns: 1, seed: 0 })[0]);
  const split = isList
    ? fc.tuple(skeleton(fc, fc.constant(null)), given).map(([scenario, list]) => {
        const rest = [...(list as unknown[])];
        const steps = scenario.steps.map((step, i, { length }) => ({
          ...step,
          rows: rest.splice(0, i + 1 < length ? step.rows.length : rest.length),
        }));
        return { ...scenario, steps };
      })
    : skeleton(fc, given);
  const times = fields.filter(({ type }) => type === 'timestamp');
  return fc.tuple(split, fc.constantFrom(...TICKS)).map(([scenario, tick]) => {
    const steps = scenario.steps.map((step) => ({ ...step, wait: step.wait * tick, rows: step.rows as AnyRow[] }));
    // Rows that are ahead of the clock would move no watermark.
    const given = steps.flatMap(({ rows }) => rows.flatMap((row) => times.map(({ name }) => Number(row?.[name]) || 0)));
    return { ...scenario, steps, start: given.reduce((a, b) => Math.max(a, b), START) };
  });
}

const SPEED_UP = 20;

/**
 * Yields a scenario and then ever shorter ones, for a job whose timers run away. First less time passes, and then there
 * are fewer rows. Only the times in `generated` columns change, so the user's rows stay as they are.
 */
export function* withShorterVariants(whole: Scenario, generated: readonly Field[]): Generator<Scenario> {
  const times = generated.filter(({ type }) => type === 'timestamp').map(({ name }) => name);
  let scenario = whole;
  yield scenario;
  while (takesTime(scenario, times)) {
    scenario = spedUp(scenario, times);
    yield scenario;
  }
  for (let count = scenario.steps.flatMap(({ rows }) => rows).length; count > 0; ) {
    count >>= 1;
    yield withFirstRows(scenario, count);
  }
}

function takesTime({ start, steps }: Scenario, times: readonly string[]): boolean {
  return steps.some(
    ({ wait, rows }) => wait > 0 || rows.some((row) => times.some((name) => (row[name] ?? start) !== start)),
  );
}

function spedUp(scenario: Scenario, times: readonly string[]): Scenario {
  const { start } = scenario;
  const shorter = (span: number): number => Math.trunc(span / SPEED_UP);
  const moved = (row: AnyRow): AnyRow => ({
    ...row,
    ...Object.fromEntries(
      times.flatMap((name) => (row[name] === null ? [] : [[name, start + shorter(Number(row[name]) - start)]])),
    ),
  });
  return {
    ...scenario,
    steps: scenario.steps.map((step) => ({ ...step, wait: shorter(step.wait), rows: step.rows.map(moved) })),
  };
}

function withFirstRows(scenario: Scenario, count: number): Scenario {
  let left = count;
  const steps = scenario.steps.map((step) => {
    const rows = step.rows.slice(0, left);
    left -= rows.length;
    return { ...step, rows };
  });
  return { ...scenario, steps };
}
