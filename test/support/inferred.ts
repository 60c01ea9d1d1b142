import { toJsonLines } from 'millrace';
import { Arguments } from '../../src/cli/arguments.js';
import { changes } from '../../src/cli/changes.js';
import { dedup } from '../../src/cli/dedup.js';
import { streamOf } from '../../src/cli/inferred-job.js';
import { planQuery } from '../../src/stream/job.js';
import { readLines, save, scratch } from './folders.js';
import { finish } from './jobs.js';

/** `changes` or `dedup` in this process, with a run after each of the files. The last run drains. */
export async function runAfterEach(line, files, { sink = toJsonLines, ...options } = {}) {
  const at = scratch();
  const [name, ...words] = line.split(' ');
  const command = { changes, dedup }[name];
  for (const [i, content] of files.entries()) {
    save(at(`in/${i}`), content);
    const stream = streamOf(command, new Arguments([at('in'), ...words], command));
    const trigger = i === files.length - 1 ? 'drain' : 'availableNow';
    await finish({ plan: planQuery(stream, sink(at('out')), { trigger, ...options }) });
  }
  return { at, rows: () => readLines(at('out')), rejects: () => readLines(at('out_rejected')) };
}
