// A program that runs the simulation until it fails, and prints why. breaks.test.ts bundles it with a broken engine.
import fc from 'fast-check';
import { checkRecovery } from 'millrace/testing';
import { intruders } from './intruders.js';
import { operators, sinks } from './jobs.js';

const jobs = [...sinks, ...operators.filter(([name]) => /on the processing clock|mapGroups/.test(name))];
fc.configureGlobal({ endOnFailure: true });
try {
  for (let seed = 0; seed < Number(process.argv[2]); seed++) {
    await checkRecovery(jobs[seed % jobs.length][1], { seed, numRuns: 15 });
    for (const intrude of seed === 0 ? Object.values(intruders) : []) await intrude();
  }
  console.log('Nothing failed.');
} catch (error) {
  console.log(error.message);
}
