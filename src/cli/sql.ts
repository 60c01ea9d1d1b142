import { readFile } from 'node:fs/promises';
import { text as readText } from 'node:stream/consumers';
import { explainSystemError, MillraceError, unlessMissing } from '../base/errors.js';
import { checkChoice } from '../base/options.js';
import { toUtf8, wideEncoding } from '../formats/encoding.js';
import type { ScriptOptions } from '../sql/script.js';
import type { Job } from '../stream/job.js';
import { type Command, usageError } from './arguments.js';
import { queryOptionsOf, RUN_FLAGS } from './inferred-job.js';
import { createPrinter, PRINT_FORMATS, RAW_TEXT_FLAG } from './output.js';
import { OPERATING_FLAGS, runAndReport } from './report.js';

export const sql: Command = {
  usage: 'sql <file.sql> [--format table|csv|jsonl]',
  about: 'Runs a Flink SQL script, from a file or from standard input (-). Paths in it are from the current folder.',
  flags: {
    Flags: {
      format: ['name', 'Of the rows of a bare SELECT: table (default), csv or jsonl'],
      'raw-text': RAW_TEXT_FLAG,
      checkpoint: ['folder', 'Where the last statement keeps its state'],
      rejected: ['folder', 'Where it keeps rows that are set aside'],
      once: ['', 'Process what is there, and end'],
      drain: RUN_FLAGS.drain,
      'batch-rows': RUN_FLAGS['batch-rows'],
      'state-store': RUN_FLAGS['state-store'],
      strict: RUN_FLAGS.strict,
      json: ['', 'Print the summary as JSON'],
    },
    Operating: OPERATING_FLAGS,
  },
  examples: ['sql dedup.sql', 'sql dedup.sql --format csv > unique.csv'],
  async run(args) {
    args.exclude('once', 'drain');
    if (args.inputs.length !== 1) throw usageError('Name one script.');
    const [path] = args.inputs;
    const format = checkChoice('--format', args.text('format'), PRINT_FORMATS) ?? 'table';
    const job = await loadScript(path, {
      printer: () => createPrinter(format, args.has('raw-text')),
      printsJson: format === 'jsonl',
      ...queryOptionsOf(args),
    });
    const isOnce = args.has('once') && typeof job.plan.trigger === 'number';
    await runAndReport(job, args, { trigger: args.has('drain') ? 'drain' : isOnce ? 'availableNow' : undefined });
  },
};

export async function loadScript(path: string, options: Partial<ScriptOptions>): Promise<Job> {
  const { compileScript } = await import('../sql/job.js');
  return compileScript(await readScript(path), path, { printer: () => createPrinter('table', false), ...options });
}

async function readScript(path: string): Promise<string> {
  if (path === '-') return readText(process.stdin);
  const bytes = await unlessMissing(readFile(path)).catch((error) => Promise.reject(explainSystemError(error)));
  if (!bytes) throw new MillraceError('INPUT_NOT_FOUND', `There is no script at ${path}. Check the path.`);
  const wide = wideEncoding(bytes);
  return wide ? new TextDecoder(wide).decode(bytes) : toUtf8(bytes).toString();
}
