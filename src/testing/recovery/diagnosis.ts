import { DAY } from '../../base/time.js';
import type { QueryPlan } from '../../engine/plan.js';
import { seededRandom } from '../volatile-files.js';
import { type Perturbations, ScenarioRun } from './scenario-run.js';
import type { Scenario } from './scenarios.js';
import { RunawayTimers, Violation } from './violations.js';

const KEEPS_STATE = 'keeps state outside the store, such as in a variable or a Map of its own';
export const IS_IMPURE =
  `${KEEPS_STATE}, or reads Date.now() or Math.random(). ` +
  'A crash loses or repeats whatever is outside: keep it in the state that the function is given, and take the time from its processingTime.';
const YEAR = 366 * DAY;

/** Runs a scenario without faults, and then with all perturbations. Undefined if the job's timers run away in it. */
export async function checkScenario(plan: QueryPlan, scenario: Scenario): Promise<ScenarioRun | undefined> {
  const reference = await new ScenarioRun(plan, scenario).play().catch((violation) => {
    if (violation instanceof RunawayTimers) return undefined;
    throw withDiagnosis(
      violation,
      'The job fails even with no crash.',
      'If it never gets such rows, describe those that it does get by the option rows.',
    );
  });
  if (!reference) return undefined;
  const play = (perturbations: Perturbations): Promise<ScenarioRun> =>
    new ScenarioRun(plan, scenario, reference, perturbations).play();
  const dateShift = dateShiftOf(scenario);
  try {
    return await play({ injectsFaults: true, clobbersGlobals: true, dateShift });
  } catch (violation) {
    if (violation instanceof Violation && violation.blamesJob) return findCause(violation, play, dateShift);
    throw withDiagnosis(violation, '', 'This is a fault of millrace, not of the job.');
  }
}

/** Adds the perturbations one at a time, and throws at the first that changes the result. */
async function findCause(
  violation: Violation,
  play: (perturbations: Perturbations) => Promise<ScenarioRun>,
  dateShift: number,
): Promise<ScenarioRun> {
  const blame = (perturbations: Perturbations, before: string, after: string): Promise<ScenarioRun> =>
    play(perturbations).catch((again) => {
      throw withDiagnosis(again, before, after);
    });
  await blame({}, 'The same input gave another result a second time, even with no crash.', `So the job ${IS_IMPURE}`);
  await blame({ injectsFaults: true }, 'A crash changed the result.', `Most likely the job ${IS_IMPURE}`);
  const run = await blame(
    { injectsFaults: true, clobbersGlobals: true },
    'The result changed when another query of the job ran on other rows during a crash.',
    `So the job ${KEEPS_STATE}. A real crash loses that: keep it in the state that the function is given.`,
  );
  // A job that compares a constructor with Date notices the proxy even when that tells the true time.
  if (!(await play({ injectsFaults: true, dateShift: 0 }).catch(() => undefined))) return run;
  await blame(
    { injectsFaults: true, dateShift },
    'The result changed when Date showed another time.',
    'So the job reads the real clock, by Date.now() or new Date(). A batch that is run again would see a later time: take the time from processingTime, or from the rows.',
  );
  throw withDiagnosis(
    violation,
    'The result changed once, and not when that was tried again.',
    `Most likely the job ${IS_IMPURE}`,
  );
}

/** Shifts to the scenario's time, long before it or long after today, so that any comparison with a row can flip. */
function dateShiftOf({ seed, start }: Scenario): number {
  const random = seededRandom(seed);
  const far = YEAR + 1000 * random(YEAR / 1000);
  const toStart = start - Date.now();
  return [toStart, toStart - far, far][random(3)];
}

function withDiagnosis(violation: unknown, before: string, after: string): unknown {
  if (violation instanceof Violation) violation.message = [before, violation.message, after].filter(Boolean).join('\n');
  return violation;
}
