import type FastCheck from 'fast-check';
import type { Arbitrary } from 'fast-check';
import { decimalText } from '../../base/decimals.js';
import { DAY, HOUR } from '../../base/time.js';
import type { Field } from '../../columns/batch.js';
import { typeName } from '../../columns/logical-types.js';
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

/** A row, and the index of the source that it comes from. */
export interface SourceRow {
  readonly source: number;
  readonly row: AnyRow;
}

/** The columns of each source. */
export type SourceFields = readonly (readonly Field[])[];

export interface Step<Row = SourceRow> {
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
  sources: number,
): Arbitrary<Omit<Scenario, 'start' | 'steps'> & { steps: Step<Row>[] }> {
  const fault = fc.record<Fault>({
    kind: fc.constantFrom('kill', 'power cut', ...FAULT_KINDS, 'stop'),
    at: fc.noShrink(fc.noBias(fc.nat(999))),
    whileDown: mostly<Fault['whileDown']>(fc, 'nothing', 5, 'consumer', 'damaged snapshot', 'damaged commit'),
  });
  const faults = fc.oneof({ withCrossShrink: true }, fc.constant([]), fc.array(fault, { minLength: 1, maxLength: 3 }));
  const step = fc.record({
    wait: fc.constantFrom(0, 0, 1, 1, 2, 5, 20),
    rows: fc.array(row, { maxLength: 3 + 2 * sources }),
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

/** Draws from one source's arbitrary, or from any of several. */
function fromAny<T>(fc: Checker, bySource: readonly Arbitrary<T>[]): Arbitrary<{ source: number; row: T }> {
  const tagged = bySource.map((arbitrary, source) => arbitrary.map((row) => ({ source, row })));
  return tagged.length === 1 ? tagged[0] : fc.oneof(...tagged);
}

/**
 * Scenarios whose rows are generated from the columns, with few keys, repeated values, and tied and late times. A
 * column of a later source has the values of the first source's column of its name, or else of its type, so that keys meet.
 */
export function scenariosOf(fc: Checker, sources: SourceFields): Arbitrary<Scenario> {
  const [first] = sources;
  const all = sources.flat();
  const ownerOf = (field: Field): number => {
    const alike = first.includes(field) ? [] : first.filter((other) => typeName(other) === typeName(field));
    return all.indexOf(alike.find(({ name }) => name === field.name) ?? alike[0] ?? field);
  };
  const row = fromAny(
    fc,
    sources.map((fields) => fc.tuple(...fields.map((field) => cellOf(fc, field)))),
  );
  const pools = fc.tuple(...all.map((field) => poolOf(fc, field)));
  return fc
    .tuple(skeleton(fc, row, sources.length), pools, fc.constantFrom(...TICKS))
    .map(([scenario, values, tick]) => {
      let clock = START;
      const valueAt = (cell: number | null, field: Field): unknown =>
        cell === null ? null : field.type === 'timestamp' ? clock - cell * tick : values[ownerOf(field)][cell];
      const steps = scenario.steps.map((step) => {
        clock += step.wait * tick;
        const rows = step.rows.map(({ source, row: cells }) => ({
          source,
          row: Object.fromEntries(sources[source].map((field, i) => [field.name, valueAt(cells[i], field)])),
        }));
        return { ...step, wait: step.wait * tick, rows };
      });
      return { ...scenario, start: START, steps };
    });
}

/** Scenarios with the user's rows. Each of `given` makes one row of its source at a time, or a whole list that is split over the steps. */
export function scenariosWith(
  fc: Checker,
  sources: SourceFields,
  given: readonly Arbitrary<unknown>[],
): Arbitrary<Scenario> {
  const isList = given.map((each) => Array.isArray(fc.sample(each, { numRuns: 1, seed: 0 })[0]));
  const row = fromAny(
    fc,
    given.map((each, i) => (isList[i] ? fc.constant(null) : each)),
  );
  const lists = fc.tuple(...given.map((each, i) => (isList[i] ? each : fc.constant([]))));
  return fc.tuple(skeleton(fc, row, given.length), lists, fc.constantFrom(...TICKS)).map(([scenario, all, tick]) => {
    const rest = all.map((list) => [...(list as unknown[])]);
    const take = (source: number, count: number): SourceRow[] =>
      rest[source].splice(0, count).map((each) => ({ source, row: each as AnyRow }));
    const steps = scenario.steps.map((step, i, { length }) => {
      const rows = step.rows.flatMap((each) => (isList[each.source] ? take(each.source, 1) : (each as SourceRow)));
      const left = i + 1 < length ? [] : rest.flatMap((list, source) => take(source, list.length));
      return { ...step, wait: step.wait * tick, rows: [...rows, ...left] };
    });
    // Rows that are ahead of the clock would move no watermark.
    const times = steps.flatMap(({ rows }) =>
      rows.flatMap((each) => timeColumnsOf(sources, each).map((name) => Number(each.row?.[name]) || 0)),
    );
    return { ...scenario, steps, start: times.reduce((a, b) => Math.max(a, b), START) };
  });
}

function timeColumnsOf(sources: SourceFields, { source }: SourceRow): string[] {
  return (sources[source] ?? []).flatMap(({ name, type }) => (type === 'timestamp' ? name : []));
}

const SPEED_UP = 20;

/**
 * Yields a scenario and then ever shorter ones, for a job whose timers run away. First less time passes, and then there
 * are fewer rows. Only the times in `generated` columns change, so the user's rows stay as they are.
 */
export function* withShorterVariants(whole: Scenario, generated: SourceFields): Generator<Scenario> {
  let scenario = whole;
  yield scenario;
  while (takesTime(scenario, generated)) {
    scenario = spedUp(scenario, generated);
    yield scenario;
  }
  for (let count = scenario.steps.flatMap(({ rows }) => rows).length; count > 0; ) {
    count >>= 1;
    yield withFirstRows(scenario, count);
  }
}

function takesTime({ start, steps }: Scenario, generated: SourceFields): boolean {
  return steps.some(
    ({ wait, rows }) =>
      wait > 0 ||
      rows.some((each) => timeColumnsOf(generated, each).some((name) => (each.row[name] ?? start) !== start)),
  );
}

function spedUp(scenario: Scenario, generated: SourceFields): Scenario {
  const { start } = scenario;
  const shorter = (span: number): number => Math.trunc(span / SPEED_UP);
  const moved = (each: SourceRow): SourceRow => {
    const { source, row } = each;
    const times = timeColumnsOf(generated, each).filter((name) => row[name] !== null);
    const changes = times.map((name) => [name, start + shorter(Number(row[name]) - start)]);
    return { source, row: { ...row, ...Object.fromEntries(changes) } };
  };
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
