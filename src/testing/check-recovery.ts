import type FastCheck from 'fast-check';
import type { Arbitrary } from 'fast-check';
import { MillraceError } from '../base/errors.js';
import { checkCount, checkOptions, invalidOption } from '../base/options.js';
import { listOf, plural } from '../base/text.js';
import type { QueryPlan } from '../engine/plan.js';
import type { Job } from '../stream/job.js';
import { columnsOf } from './fakes.js';
import { checkScenario, IS_IMPURE } from './recovery/diagnosis.js';
import { scenariosOf, scenariosWith, withShorterVariants } from './recovery/scenarios.js';
import { Violation } from './recovery/violations.js';
import type { BySource, InputRow, Makes } from './test-job.js';

export interface RecoveryOptions<In> {
  /** Makes a row, or a whole list of them. Several sources each need one, by name. By default, rows are made from the schemas. */
  readonly rows?: Makes<InputRow<In> | readonly InputRow<In>[]> | BySource<In, 'arbitrary'>;
  /** How many scenarios to try, 100 by default. */
  readonly numRuns?: number;
  /** The same seed gives the same scenarios, crashes and failure. */
  readonly seed?: number;
}

/** Runs a job through random input and crashes, and fails with a short scenario if a crash ever changes its result. */
export async function checkRecovery<In, Out, Outputs>(
  job: Job<In, Out, Outputs>,
  options: RecoveryOptions<NoInfer<In>> = {},
): Promise<void> {
  checkOptions('checkRecovery', options, ['rows', 'numRuns', 'seed']);
  const { rows, numRuns = 100, seed } = options;
  const { plan } = job ?? {};
  if (!plan || plan.sources.some(({ schema }) => schema.kind === 'inferred'))
    throw invalidOption('The first argument of checkRecovery', job, 'what writeStream returns');
  const given = rows === undefined ? undefined : arbitrariesOf(rows, plan);
  if (seed !== undefined && !Number.isFinite(seed)) throw invalidOption('seed', seed, 'a number');
  checkCount('numRuns', numRuns, 1);
  const fc = await loadFastCheck();
  const columns = columnsOf(plan);
  const scenarios = given ? scenariosWith(fc, columns, given) : scenariosOf(fc, columns);
  const seen = { hasOutput: false, hasRestoredState: false, hasRunaway: false };
  const property = fc.asyncProperty(scenarios, async (whole) => {
    for (const scenario of withShorterVariants(whole, rows ? [] : columns)) {
      const run = await checkScenario(plan, scenario);
      seen.hasRunaway ||= !run;
      if (!run) continue;
      seen.hasOutput ||= run.hasOutput;
      seen.hasRestoredState ||= run.hasRestoredState;
      return;
    }
  });
  const result = await fc.check(property, { numRuns, ...(seed !== undefined && { seed }) });
  if (result.failed)
    throw report(result.errorInstance, `seed: ${result.seed}, numRuns: ${Math.max(1, result.numRuns)}`);
  if (seen.hasOutput && seen.hasRestoredState) return;
  const lack = [!seen.hasRestoredState && 'restored any state', !seen.hasOutput && 'made any output']
    .filter(Boolean)
    .join(' or ');
  throw new MillraceError(
    'RECOVERY_FAILED',
    `Nothing was proved: in ${plural(numRuns, 'story', 'stories')}, no run ${lack}.\n` +
      (seen.hasRunaway
        ? 'Stories were cut short, since a timer kept setting another that was already due. Does it start from a watermark that is still 0?\n'
        : '') +
      `Give rows that reach the job's state and output, by the option rows, or raise numRuns. Or else the job has no state, or ${IS_IMPURE}`,
  );
}

/** In the order of the job's sources. */
function arbitrariesOf(rows: object, { sources }: QueryPlan): Arbitrary<unknown>[] {
  const isArbitrary = (value: unknown): value is Arbitrary<unknown> =>
    typeof (value as Makes<unknown>)?.generate === 'function';
  const names = sources.map(({ name }) => name);
  const given =
    isArbitrary(rows) && names.length === 1 ? [rows] : names.map((name): unknown => Reflect.get(Object(rows), name));
  if (given.every(isArbitrary)) return given;
  throw invalidOption(
    'rows',
    rows,
    names.length === 1
      ? 'a fast-check arbitrary'
      : `an object with a fast-check arbitrary for each of ${listOf(names)}`,
  );
}

async function loadFastCheck(): Promise<typeof FastCheck> {
  try {
    return (await import('fast-check')).default;
  } catch (cause) {
    throw new MillraceError(
      'PACKAGE_MISSING',
      'checkRecovery needs fast-check. Run: npm install --save-dev fast-check',
      { cause },
    );
  }
}

function report(violation: unknown, replay: string): unknown {
  if (!(violation instanceof Violation)) return violation;
  const events = violation.events.map((line, i) => `${String(i + 1).padStart(3)}. ${line}`).join('\n');
  return new MillraceError(
    'RECOVERY_FAILED',
    `${violation.message}\n\nThe story:\n${events}\n\nTo see it again: checkRecovery(job, { ${replay} })`,
    { cause: violation.cause },
  );
}
