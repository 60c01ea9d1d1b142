import { join } from 'node:path';
import { explainSystemError } from '../base/errors.js';
import { sleep } from '../base/rx.js';
import { plural, printable } from '../base/text.js';
import { isoText } from '../base/time.js';
import { type ColumnBatch, timesOf } from '../columns/batch.js';
import { sliceRows } from '../columns/reshape.js';
import { realEnvironment } from '../engine/process.js';
import { createWarn } from '../engine/warnings.js';
import { jsonLine } from '../formats/json/write.js';
import { joinLines } from '../formats/lines.js';
import { writeAtomically } from '../storage/storage.js';
import { isKafka, KAFKA_FLAGS, kafkaOptionsOf, refuseUnusedKafkaFlags } from './addresses.js';
import { type Arguments, type Command, refuseAddress, usageError } from './arguments.js';
import { forEachBatch } from './for-each-batch.js';
import { INPUT_FLAGS, inferenceOf, sourceOf } from './input.js';
import { say, showStatus } from './terminal.js';

// Rows that fall due within this time share a file.
const TICK_MILLIS = 100;
const MAX_SLEEP_MILLIS = 60_000;

/** Where a replay's rows go. */
interface Destination {
  write(batch: ColumnBatch, key: string | undefined): Promise<void>;
  /** Names the destination in the summary. */
  describe(): string;
  close?(): void;
}

export const replay: Command = {
  usage: 'replay <file> --to <folder|kafka://host:port/topic> [--speed n]',
  about:
    'Writes the rows of a file into a folder as JSON Lines, or to a topic, in their order and at the pace of their times.',
  flags: {
    Flags: {
      to: ['folder|url', 'Where to write'],
      speed: ['n', 'So many times faster than it happened, or max (default: 1, or to a topic without --time, max)'],
      time: ['cols', 'The time column (default: found by its name and values)'],
    },
    Kafka: {
      key: ['column', "The records' key. The column stays in the value"],
      'schema-registry': KAFKA_FLAGS['schema-registry'],
    },
    'Input (all detected by default)': INPUT_FLAGS,
  },
  examples: [
    'replay readings.csv --to incoming --speed 60',
    'replay readings.csv --to kafka://localhost:9092/bands --key usr',
  ],
  async run(args) {
    const to = args.text('to');
    if (!to) throw usageError('Name a folder or a topic to write to with --to.');
    refuseUnusedKafkaFlags(args, to);
    const defaultSpeed = isKafka(to) && !args.has('time') ? Number.POSITIVE_INFINITY : 1;
    const speed =
      args.text('speed') === 'max' ? Number.POSITIVE_INFINITY : (args.number('speed', 0.001) ?? defaultSpeed);
    const destination = isKafka(to) ? await topicDestination(to, args) : folderDestination(to, args);
    const pacer = new Pacer(speed);
    const schema = { ...inferenceOf(args), guessTime: Number.isFinite(speed) };
    await forEachBatch(sourceOf(args), schema, async (batch, { roles }) => {
      if (roles.key.length > 1) throw usageError('A record has one key: give --key one column.');
      await pacer
        .play(batch, timesOf(batch, roles.time[0]), (rows) => destination.write(rows, roles.key[0]))
        .catch((error) => Promise.reject(explainSystemError(error)));
      return true;
    }).finally(() => destination.close?.());
    say(printable(`${plural(pacer.rows, 'row')} replayed into ${destination.describe()}.`));
  },
};

function folderDestination(folder: string, args: Arguments): Destination {
  refuseAddress('--to', folder);
  if (args.has('key')) throw usageError('--key needs --to kafka://….');
  const { disk, scheduler } = realEnvironment;
  const started = scheduler.now();
  let files = 0;
  return {
    async write(batch) {
      if (files === 0) await disk.makeFolder(folder);
      // A later replay sorts after an earlier one.
      const name = `replay-${started}-${String(files++).padStart(8, '0')}.jsonl`;
      await writeAtomically(disk, join(folder, name), joinLines(batch.length, jsonLine(batch, true)));
    },
    describe: () => `${folder}, in ${plural(files, 'file')}`,
  };
}

async function topicDestination(address: string, args: Arguments): Promise<Destination> {
  const options = kafkaOptionsOf(address, args, args.has('schema-registry') ? 'avro' : 'json');
  const { DirectProducer } = await import('../connectors/kafka/sink/direct-producer.js');
  const producer = new DirectProducer(options, {
    follows: false,
    stopping: new AbortController().signal,
    scheduler: realEnvironment.scheduler,
    warn: createWarn({ ...realEnvironment, log: say }, undefined),
  });
  return {
    write: (batch, key) => producer.send(batch, key),
    describe: () => `the topic ${options.topic}`,
    close: () => producer.close(),
  };
}

/** Writes rows at the pace of their event times. */
class Pacer {
  rows = 0;
  /** The first row's time, and the clock when it was written. */
  private start: { time: number; clock: number } | undefined;

  constructor(private readonly speed: number) {}

  /** A row whose time is behind those before it goes out at once. */
  async play(
    batch: ColumnBatch,
    times: Float64Array | undefined,
    write: (rows: ColumnBatch) => Promise<void>,
  ): Promise<void> {
    const { scheduler } = realEnvironment;
    this.start ??= { time: times?.[0] ?? 0, clock: scheduler.now() };
    const { time, clock } = this.start;
    const dueAt = (row: number): number => clock + ((times?.[row] ?? time) - time) / this.speed;
    for (let from = 0; from < batch.length; ) {
      const now = scheduler.now();
      let to = from;
      while (to < batch.length && dueAt(to) <= now) to++;
      if (to > from) await write(sliceRows(batch, from, to));
      this.rows += to - from;
      from = to;
      if (from === batch.length) return;
      showStatus(`${plural(this.rows, 'row')} replayed. The next is of ${isoText(times?.[from] ?? 0)}`);
      await sleep(Math.min(MAX_SLEEP_MILLIS, Math.max(now + TICK_MILLIS, dueAt(from)) - scheduler.now()), scheduler);
    }
  }
}
