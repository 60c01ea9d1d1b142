import { checkChoice } from '../base/options.js';
import { CLOCKS } from '../operators/keyed.js';
import { optionalDuration } from '../stream/chain.js';
import { addDeduplicate } from '../stream/dedup-steps.js';
import { usageError } from './arguments.js';
import { inferredCommand } from './inferred-job.js';
import { inferenceOf } from './input.js';

export const dedup = inferredCommand({
  name: 'dedup',
  usage: 'dedup <input…> [--key cols] [--time cols] [--within duration] [flags]',
  about:
    'Drops each row whose key has been seen before. An input is a file, a folder, a glob, kafka://host:port/topic,\n' +
    'mqtt://host:port/topic, or - for standard input. With --out, the next run goes on where this one ends.',
  stepHeading: 'What is a duplicate',
  stepFlags: {
    key: ['cols', 'A list with commas, or a repeated flag (default: the whole row)'],
    time: ['cols', 'The event time. A date and a time column are joined'],
    within: ['duration', 'Only a row this soon after the first, such as 10m (default: for ever)'],
    clock: ['name', 'event (the default with --time) or processing'],
    renew: ['', 'Each duplicate starts --within again'],
    keep: ['which', 'first (default) or last, which implies --hold'],
    hold: ['', 'Write the kept row when --within ends, or on drain'],
    flag: ['column', 'Keep all rows, and add this column: true for duplicates'],
  },
  examples: ['dedup events.jsonl --key id', 'dedup incoming/ --key id --time ts --within 10m --out unique --follow'],
  stepOf(args) {
    const options = {
      within: optionalDuration(args.text('within'), '--within'),
      clock: checkChoice('--clock', args.text('clock'), CLOCKS),
      keep: checkChoice('--keep', args.text('keep'), ['first', 'last']),
      renew: args.has('renew'),
      hold: args.has('hold') || undefined,
      flag: args.text('flag'),
    };
    args.require('renew', 'within');
    if (options.clock === 'event' && !args.has('time')) throw usageError('--clock event needs --time.');
    const schema = { ...inferenceOf(args), comparesRows: !args.has('key') };
    return { schema, addStep: (chain, { key }) => addDeduplicate(chain, { ...options, key }) };
  },
});
