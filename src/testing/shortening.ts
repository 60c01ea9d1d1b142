import type { Field } from '../columns/batch.js';
import type { AnyRow } from '../columns/row-reader.js';
import type { Scenario } from './scenarios.js';

const FASTER = 20;

/**
 * A story, and then ever shorter ones, for a job whose timers fire too often in it. First less time passes, and then
 * there are fewer rows. `made` are the columns that the story made up: the times of the user's rows stay as they are.
 */
export function* everShorter(whole: Scenario, made: readonly Field[]): Generator<Scenario> {
  const times = made.filter(({ type }) => type === 'timestamp').map(({ name }) => name);
  let story = whole;
  yield story;
  while (takesTime(story, times)) {
    story = hurried(story, times);
    yield story;
  }
  for (let count = story.steps.flatMap(({ rows }) => rows).length; count > 0; ) {
    count >>= 1;
    yield withFirstRows(story, count);
  }
}

function takesTime({ start, steps }: Scenario, times: readonly string[]): boolean {
  return steps.some(
    ({ wait, rows }) => wait > 0 || rows.some((row) => times.some((name) => (row[name] ?? start) !== start)),
  );
}

function hurried(story: Scenario, times: readonly string[]): Scenario {
  const { start } = story;
  const shorter = (span: number): number => Math.trunc(span / FASTER);
  const moved = (row: AnyRow): AnyRow => ({
    ...row,
    ...Object.fromEntries(
      times.flatMap((name) => (row[name] === null ? [] : [[name, start + shorter(Number(row[name]) - start)]])),
    ),
  });
  return {
    ...story,
    steps: story.steps.map((step) => ({ ...step, wait: shorter(step.wait), rows: step.rows.map(moved) })),
  };
}

function withFirstRows(story: Scenario, count: number): Scenario {
  let left = count;
  const steps = story.steps.map((step) => {
    const rows = step.rows.slice(0, left);
    left -= rows.length;
    return { ...step, rows };
  });
  return { ...story, steps };
}
