import { DAY } from '../base/time.js';
import type { QueryPlan } from '../engine/plan.js';
import { Finding, Runaway } from './findings.js';
import type { Scenario } from './scenarios.js';
import { Trial, type Upsets } from './trial.js';
import { seededRandom } from './volatile-files.js';

const KEEPS = 'keeps state outside the store, such as in a variable or a Map of its own';
export const OUTSIDE =
  `${KEEPS}, or reads Date.now() or Math.random(). ` +
  'A crash loses or repeats whatever is outside: keep it in the state that the function is given, and take the time from its processingTime.';
const YEAR = 366 * DAY;

/** Plays a story calmly, and then with all upsets. Undefined if the job's timers fire too often in it. */
export async function playBothWays(plan: QueryPlan, story: Scenario): Promise<Trial | undefined> {
  const reference = await new Trial(plan, story).play().catch((finding) => {
    if (finding instanceof Runaway) return undefined;
    throw explained(
      finding,
      'The job fails even with no crash.',
      'If it never gets such rows, describe those that it does get by the option rows.',
    );
  });
  if (!reference) return undefined;
  const play = (upsets: Upsets): Promise<Trial> => new Trial(plan, story, reference, upsets).play();
  const dateShift = dateShiftOf(story);
  try {
    return await play({ hasFaults: true, hasDecoys: true, dateShift });
  } catch (finding) {
    if (finding instanceof Finding && finding.isOfTheJob) return findCause(finding, play, dateShift);
    throw explained(finding, '', 'This is a fault of millrace, not of the job.');
  }
}

/** Adds the upsets one at a time, and throws at the first that changes the result. */
async function findCause(
  finding: Finding,
  play: (upsets: Upsets) => Promise<Trial>,
  dateShift: number,
): Promise<Trial> {
  const blame = (upsets: Upsets, before: string, after: string): Promise<Trial> =>
    play(upsets).catch((again) => {
      throw explained(again, before, after);
    });
  await blame({}, 'The same input gave another result a second time, even with no crash.', `So the job ${OUTSIDE}`);
  await blame({ hasFaults: true }, 'A crash changed the result.', `Most likely the job ${OUTSIDE}`);
  const trial = await blame(
    { hasFaults: true, hasDecoys: true },
    'The result changed when another query of the job ran on other rows during a crash.',
    `So the job ${KEEPS}. A real crash loses that: keep it in the state that the function is given.`,
  );
  // A job that compares a constructor with Date notices the stand-in even when that tells the true time.
  if (!(await play({ hasFaults: true, dateShift: 0 }).catch(() => undefined))) return trial;
  await blame(
    { hasFaults: true, dateShift },
    'The result changed when Date showed another time.',
    'So the job reads the real clock, by Date.now() or new Date(). A batch that is run again would see a later time: take the time from processingTime, or from the rows.',
  );
  throw explained(
    finding,
    'The result changed once, and not when that was tried again.',
    `Most likely the job ${OUTSIDE}`,
  );
}

/** To the story's own time, to long before it, or to long after today, so that any comparison with a row can tip. */
function dateShiftOf({ seed, start }: Scenario): number {
  const random = seededRandom(seed);
  const far = YEAR + 1000 * random(YEAR / 1000);
  const toStart = start - Date.now();
  return [toStart, toStart - far, far][random(3)];
}

function explained(finding: unknown, before: string, after: string): unknown {
  if (finding instanceof Finding) finding.message = [before, finding.message, after].filter(Boolean).join('\n');
  return finding;
}
