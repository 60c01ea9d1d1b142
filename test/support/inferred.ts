import { toJsonLines } from 'millrace';
import { Arguments } from '../../src/cli/arguments.js';
import { changes } from '../../src/cli/changes.js';
import { dedup } from '../../src/cli/dedup.js';
import { planQuery } from '../../src/stream/job.js';
import { readLines, save, scratch } from './folders.js';
import { finish } from './jobs.js';

/** `changes` or `dedup` in this process, with a run after each of the files. The last run drains. */
export async function runAfterEach(line, files, { sink = toJsonLines, ...options } = {}) {
  const at = scratch();
  const [name, ...words] = line.split(' ');
  const { flags, flowOf } = { changes, dedup }[name];
  for (const [i, content] of files.entries()) {
    save(at(`in/${i}`), content);
    const flow = flowOf(new Arguments([at('in'), ...words], Object.assign({}, ...Object.values(flags))));
    const trigger = i === files.length - 1 ? 'drain' : 'availableNow';
    await finish({ plan: planQuery(flow, sink(at('out')), { trigger, ...options }) });
  }
  return { at, rows: () => readLines(at('out')), rejects: () => readLines(at('out_rejected')) };
}
