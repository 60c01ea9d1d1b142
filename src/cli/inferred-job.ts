import { parseDuration } from '../base/duration.js';
import type { Inference, Roles, Shape } from '../contracts/source.js';
import { Chain, optionalDuration } from '../stream/chain.js';
import { Job, planQuery, type WriteOptions } from '../stream/job.js';
import type { Arguments, Flags } from './arguments.js';
import { sourceOf } from './input.js';
import { sinkOf } from './output.js';
import { runAndReport } from './report.js';

export const OUTPUT_FLAGS: Flags = {
  out: ['folder', 'Where to write. Without it, rows go to standard output'],
  format: ['name', 'parquet (default), csv or jsonl. Without --out: jsonl, csv or table'],
  'raw-text': ['', 'In CSV, do not guard text that a spreadsheet would run as a formula'],
  checkpoint: ['folder', 'Where to keep state (default: <out>_checkpoint)'],
  rejected: ['folder', 'Where to keep rows that are set aside (default: <out>_rejected)'],
  json: ['', 'With --out, print the summary as JSON'],
};

export const RUN_FLAGS: Flags = {
  follow: ['', 'Keep running, and read input as it comes'],
  trigger: ['duration', 'With --follow, the time between batches (default: 1s)'],
  drain: ['', 'Declare the input finished. Later input is refused'],
  'batch-rows': ['n', 'The most rows in a batch (default: 1000000)'],
  strict: ['', 'Stop at a row that would be set aside'],
  'skip-missing': ['', 'Go on if the input of an unfinished batch has gone'],
};

export const WATERMARK_FLAGS: Flags = {
  watermark: ['duration', 'Wait this long in event time for rows out of order. Later ones are set aside'],
  'idle-after': ['duration', 'After this long without input, move the watermark on with the clock'],
  'max-ahead': ['duration', 'Times further ahead of the clock move no watermark (default: 1m)'],
};

function triggerOf(args: Arguments): WriteOptions['trigger'] {
  args.exclude('follow', 'drain');
  args.require('trigger', 'follow');
  if (args.has('follow')) return parseDuration(args.text('trigger') ?? 1000, '--trigger');
  // With nothing stored, no later run could continue.
  return args.has('drain') || !(args.has('out') || args.has('checkpoint')) ? 'drain' : 'availableNow';
}

/** Runs `steps` over input whose schema is worked out from its first batch. */
export function runInferred(
  args: Arguments,
  schema: Inference,
  steps: (chain: Chain, roles: Roles) => Chain,
): Promise<void> {
  args.require('json', 'out');
  args.require('watermark', 'time');
  for (const flag of ['idle-after', 'max-ahead']) args.require(flag, 'watermark');
  const [delay, idleAfter, maxAhead] = Object.keys(WATERMARK_FLAGS).map((flag) =>
    optionalDuration(args.text(flag), `--${flag}`),
  );
  const start = ({
    fields,
    roles: {
      time: [time],
    },
  }: Shape): Chain => {
    const chain = new Chain({ fields, time });
    return delay === undefined ? chain : chain.withWatermark(time, delay, { idleAfter, maxAhead });
  };
  const plan = planQuery(
    {
      source: sourceOf(args),
      schema,
      operatorsFor: (shape) => steps(start(shape), shape.roles).operators,
    },
    sinkOf(args),
    {
      trigger: triggerOf(args),
      checkpoint: args.text('checkpoint'),
      rejected: args.text('rejected'),
      batchRows: args.number('batch-rows', 1, true),
      strict: args.has('strict'),
    },
  );
  return runAndReport(new Job(plan), args.has('json'));
}
