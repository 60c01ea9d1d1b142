import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { MillraceError, messageOf } from '../base/errors.js';
import { checkChoice } from '../base/options.js';
import { STORE_KINDS } from '../state/store.js';
import type { Job } from '../stream/job.js';
import { type Command, usageError } from './arguments.js';
import { OPERATING_FLAGS, runAndReport } from './report.js';

export const run: Command = {
  usage: 'run <job.ts> [--once | --drain]',
  about: 'Runs the job that a TypeScript or JavaScript file exports by default, with its own trigger.',
  flags: {
    Flags: {
      once: ['', 'Process what is there, and end'],
      drain: ['', 'The same, and declare the input finished'],
      'state-store': ['name', "memory or disk, in place of the job's own"],
      json: ['', 'Print the summary as JSON'],
    },
    Operating: OPERATING_FLAGS,
  },
  examples: ['run job.ts', 'run job.ts --once'],
  async run(args) {
    args.exclude('once', 'drain');
    if (args.inputs.length !== 1) throw usageError('Name one job file.');
    const trigger = args.has('drain') ? 'drain' : args.has('once') ? 'availableNow' : undefined;
    const stateStore = checkChoice('--state-store', args.text('state-store'), STORE_KINDS);
    await runAndReport(await loadJob(args.inputs[0]), args, { trigger, stateStore });
  },
};

export async function loadJob(path: string): Promise<Job> {
  if (!existsSync(path)) throw new MillraceError('INPUT_NOT_FOUND', `There is no job file at ${path}. Check the path.`);
  const [{ createJiti }, millrace, sql] = await Promise.all([
    import('jiti'),
    import('../index.js'),
    import('../sql/index.js'),
  ]);
  // The job gets the library that is running it, so it needs no install of its own. No compiled job is cached on disk.
  const jiti = createJiti(import.meta.url, { virtualModules: { millrace, 'millrace/sql': sql }, fsCache: false });
  const exported = await jiti
    .import<Partial<Job> | undefined>(resolve(path), { default: true })
    .catch((error: unknown) => {
      const code = error instanceof MillraceError ? error.code : 'FUNCTION_FAILED';
      throw new MillraceError(
        code,
        `${path} could not be loaded: ${messageOf(error).split('\nRequire stack')[0].trim()}`,
        { cause: error },
      );
    });
  if (typeof exported?.launch === 'function') return exported as Job;
  throw usageError(
    `${path} does not export a job. End it with: export default readStream(…).writeStream(…), and no start().`,
  );
}
