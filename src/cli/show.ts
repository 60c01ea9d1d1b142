import { checkChoice } from '../base/options.js';
import { plural } from '../base/text.js';
import { sliceRows } from '../columns/reshape.js';
import { isS3 } from '../storage/locations.js';
import { KAFKA_FLAGS, refuseUnusedKafkaFlags } from './addresses.js';
import { type Command, usageError } from './arguments.js';
import { forEachBatch } from './for-each-batch.js';
import { INPUT_FLAGS, inferenceOf, sourceOf } from './input.js';
import { createPrinter, PRINT_FORMATS, RAW_TEXT_FLAG } from './output.js';
import { say } from './terminal.js';

const TERMINAL_ROWS = 40;

export const show: Command = {
  usage: 'show <output> [--limit n] [--format table|csv|jsonl]',
  about: 'Prints the rows of an output folder, of a topic, or of any file that millrace can read.',
  flags: {
    Flags: {
      limit: ['n', `The most rows to print (default: all, or ${TERMINAL_ROWS} in a table on a terminal)`],
      format: ['name', 'table (default), csv or jsonl'],
      'raw-text': RAW_TEXT_FLAG,
    },
    'Input (all detected by default)': INPUT_FLAGS,
    Kafka: KAFKA_FLAGS,
  },
  examples: ['show changes', 'show changes --format csv > changes.csv'],
  async run(args) {
    refuseUnusedKafkaFlags(args);
    if (args.inputs.some(isS3))
      throw usageError('Files on S3 cannot be shown. Copy them to a folder first, as with aws s3 sync.');
    const format = checkChoice('--format', args.text('format'), PRINT_FORMATS) ?? 'table';
    const limit =
      args.number('limit', 1, true) ??
      (format === 'table' && process.stdout.isTTY ? TERMINAL_ROWS : Number.POSITIVE_INFINITY);
    const print = createPrinter(format, args.has('raw-text'));
    let seen = 0;
    await forEachBatch(sourceOf(args), inferenceOf(args), async (batch, _, warn) => {
      if (seen < limit) await print(sliceRows(batch, 0, Math.min(batch.length, limit - seen)), warn);
      seen += batch.length;
      return seen <= limit;
    });
    say(seen > limit ? `These are the first ${plural(limit, 'row')}. --limit shows more.` : `${plural(seen, 'row')}.`);
  },
};
