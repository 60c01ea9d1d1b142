// What `changes` and `dedup` share: a job whose schema is inferred, and whose source and sink come from flags.
import { parseDuration } from '../base/duration.js';
import { checkChoice } from '../base/options.js';
import type { Inference, ResolvedSchema, Roles } from '../contracts/source.js';
import type { GraphNode } from '../engine/graph.js';
import { launch } from '../launch.js';
import { STORE_KINDS } from '../state/store.js';
import { Chain, optionalDuration } from '../stream/chain.js';
import { Job, planQuery, type WriteOptions } from '../stream/job.js';
import { planSource, type StreamPlan } from '../stream/plan-streams.js';
import { KAFKA_FLAGS, refuseUnusedKafkaFlags } from './addresses.js';
import type { Arguments, Command, Flags } from './arguments.js';
import { INPUT_FLAGS, sourceOf } from './input.js';
import { RAW_TEXT_FLAG, sinkOf } from './output.js';
import { OPERATING_FLAGS, runAndReport } from './report.js';
import { storedCommandOf } from './stored-command.js';

const OUTPUT_FLAGS: Flags = {
  out: ['folder|url', 'A folder, s3://…, kafka://…, clickhouse://… or postgres://… (default: standard output)'],
  format: ['name', 'parquet (default), delta, csv or jsonl. Without --out: jsonl, csv or table. Kafka: json or avro'],
  'raw-text': RAW_TEXT_FLAG,
  'partition-by': ['cols', "Write into a subfolder for each value, or for each day with 'day(ts)'"],
  'roll-after': ['duration', 'Gather rows for this long into one file, such as 10m'],
  compression: ['name', 'For Kafka: gzip (default), lz4, snappy or none'],
  'record-name': ['name', "For Avro: the record's full name (default: that of the subject)"],
  'upsert-key': ['cols', 'For PostgreSQL: keep one row for each value of these columns, the newest'],
  'at-least-once': ['', 'Go on where ClickHouse or Kafka could take some rows twice'],
  checkpoint: ['folder|url', 'Where to keep state (default: <out>_checkpoint)'],
  rejected: ['folder', 'Where to keep rows that are set aside (default: <out>_rejected)'],
  json: ['', 'With --out, print the summary as JSON'],
};

export const RUN_FLAGS: Flags = {
  follow: ['', 'Keep running, and read input as it comes'],
  trigger: ['duration', 'With --follow, the time between batches (default: 1s)'],
  drain: ['', 'Declare the input finished. Later input is refused'],
  'batch-rows': ['n', 'The most rows in a batch (default: 1000000)'],
  'state-store': ['name', 'memory (default), or disk for state that is larger than memory'],
  'retain-batches': ['n', 'How many batches state and why can see (default: 100, within 1 GB)'],
  strict: ['', 'Stop at a row that would be set aside'],
  'skip-missing': ['', 'Go on if input that is still to be read has gone'],
};

const WATERMARK_FLAGS: Flags = {
  watermark: ['duration', 'Wait this long in event time for rows out of order. Later ones are set aside'],
  'idle-after': ['duration', 'After this long without input, move the watermark on with the clock'],
  'max-ahead': ['duration', 'Times further ahead of the clock move no watermark (default: 1m)'],
};

export interface CommandSpec extends Omit<Command, 'flags' | 'run'> {
  readonly name: string;
  /** The command's own flags, and their heading in the help. */
  readonly stepFlags: Flags;
  readonly stepHeading: string;
  /** What to infer from the input, and how to add the command's step once that is known. */
  stepOf(args: Arguments): { schema: Inference; addStep(chain: Chain, roles: Roles): Chain };
}

export function inferredCommand(spec: CommandSpec): CommandSpec & Command {
  const flags = {
    [spec.stepHeading]: spec.stepFlags,
    'Rows that come out of order': WATERMARK_FLAGS,
    Output: OUTPUT_FLAGS,
    Running: RUN_FLAGS,
    Operating: OPERATING_FLAGS,
    'Input (all detected by default)': INPUT_FLAGS,
    Kafka: KAFKA_FLAGS,
  };
  return { ...spec, flags, run: (args) => runInferred(spec, args) };
}

function triggerOf(args: Arguments): WriteOptions['trigger'] {
  args.exclude('follow', 'drain');
  args.require('trigger', 'follow');
  if (args.has('follow')) return parseDuration(args.text('trigger') ?? 1000, '--trigger');
  // With nothing stored, no later run could continue.
  return args.has('drain') || !(args.has('out') || args.has('checkpoint')) ? 'drain' : 'availableNow';
}

/** The options that `sql` has too. */
export function queryOptionsOf(
  args: Arguments,
): Pick<WriteOptions, 'checkpoint' | 'rejected' | 'batchRows' | 'strict' | 'stateStore'> {
  return {
    checkpoint: args.text('checkpoint'),
    rejected: args.text('rejected'),
    batchRows: args.number('batch-rows', 1, true),
    strict: args.has('strict'),
    stateStore: checkChoice('--state-store', args.text('state-store'), STORE_KINDS),
  };
}

/** The source, a watermark if the flags ask for one, and the command's step. `onSchema` gets each schema of the output. */
export function streamOf(spec: CommandSpec, args: Arguments, onSchema?: (output: ResolvedSchema) => void): StreamPlan {
  const { schema, addStep } = spec.stepOf(args);
  if (schema.roles.time.length === 0) args.require('watermark', 'time');
  for (const flag of ['idle-after', 'max-ahead']) args.require(flag, 'watermark');
  const [delay, idleAfter, maxAhead] = Object.keys(WATERMARK_FLAGS).map((flag) =>
    optionalDuration(args.text(flag), `--${flag}`),
  );
  const nodeFor = ({ fields, roles }: ResolvedSchema): GraphNode => {
    const [time] = roles.time;
    const input = new Chain({ fields, time });
    const output = addStep(
      delay === undefined ? input : input.withWatermark(time, delay, { idleAfter, maxAhead }),
      roles,
    );
    onSchema?.({ fields: output.fields, roles });
    return output.node;
  };
  return planSource(sourceOf(args), schema, nodeFor);
}

function runInferred(spec: CommandSpec, args: Arguments): Promise<void> {
  for (const flag of ['json', 'partition-by', 'roll-after']) args.require(flag, 'out');
  refuseUnusedKafkaFlags(args, args.text('out'));
  // A Kafka sink needs the key column's real name, which is known only once the schema has been inferred.
  let key: string | undefined;
  const stream = streamOf(spec, args, ({ fields, roles }) => {
    [key] = roles.key;
    sink.target.check?.(fields);
  });
  const sink = sinkOf(args, () => key);
  const trigger = triggerOf(args);
  const retainBatches = args.number('retain-batches', 1, true);
  const plan = planQuery(stream, sink, { ...queryOptionsOf(args), trigger, retainBatches });
  // The other flags decide no row's fate, and may hold secrets.
  const storedFlags = { ...spec.stepFlags, ...WATERMARK_FLAGS, ...INPUT_FLAGS, ...KAFKA_FLAGS };
  const storedCommand = plan.checkpoint && storedCommandOf(spec.name, storedFlags, args, plan.checkpoint);
  return runAndReport(new Job({ ...plan, storedCommand }, launch), args);
}
