// A simulation that cannot fail proves nothing. Each rule of the protocol is broken in turn, and has to be noticed.
import fc from 'fast-check';
import { checkRecovery } from 'millrace/testing';
import { expect, test } from 'vitest';
import { Machine } from '../../src/testing/machine.js';
import { changeSource, mapSinks, overlay, overlayResult, wrapSink } from '../support/seams.js';
import { breaks } from './breaks.js';
import { intruders } from './intruders.js';
import { operators, sinks } from './jobs.js';

const jobs = [...sinks, ...operators.filter(([name]) => /on the processing clock|mapGroups/.test(name))];

// Shrinking a story that fails would only take time.
fc.configureGlobal({ ...fc.readConfigureGlobal(), endOnFailure: true });

function wrapPlan(plan, seams) {
  const [{ source }] = plan.sources;
  async function open(context) {
    const reader = await source.open(context);
    return overlay(reader, seams.reader?.(reader) ?? {});
  }
  return mapSinks(changeSource(plan, { source: overlay(source, { open }) }), (sink) => wrapSink(sink, seams));
}

/** Each job and each intruder by name, as a function of a seed that rejects with what it finds. */
function scenariosOf(seams) {
  const wrap = (plan) => wrapPlan(plan, seams);
  const crashing = jobs.map(([name, { plan }]) => [
    name,
    (seed) => checkRecovery({ plan: wrap(plan) }, { seed, numRuns: 15 }),
  ]);
  const intruding = Object.entries(intruders(wrap)).map(([name, intrude]) => [name, () => intrude()]);
  return new Map([...crashing, ...intruding]);
}

/** Runs the named scenarios in turn. Gives the first failure without its story, which could match any pattern. */
async function firstFailure(names, rounds, seams) {
  if (seams.fileSystem) overlayResult(Machine.prototype, 'fileSystem', seams.fileSystem);
  if (seams.disk) overlayResult(Machine.prototype, 'boot', seams.disk);
  const scenarios = scenariosOf(seams);
  try {
    for (let seed = 0; seed < rounds; seed++) await scenarios.get(names[seed % names.length])(seed);
    return 'Nothing failed.';
  } catch (error) {
    return error.message.split('\n\nThe story')[0];
  }
}

test('with wrappers that change nothing, nothing fails', async () => {
  const seams = { fileSystem: () => ({}), disk: () => ({}) };
  const names = [...scenariosOf(seams).keys()];
  expect(await firstFailure(names, names.length, seams)).toBe('Nothing failed.');
});

test.each(breaks.map((each) => [each.rule, each]))('the simulation fails when %s', async (_, broken) => {
  const { scenario, found, ...seams } = broken;
  const names = scenario ? [scenario] : jobs.map(([name]) => name);
  expect(await firstFailure(names, 100, seams)).toMatch(found);
});
