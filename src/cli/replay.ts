import { join } from 'node:path';
import { explainSystemError } from '../base/errors.js';
import { sleep } from '../base/rx.js';
import { plural, printable } from '../base/text.js';
import { isoText } from '../base/time.js';
import { type ColumnBatch, timesOf } from '../columns/batch.js';
import { sliceRows } from '../columns/reshape.js';
import { realEnvironment } from '../engine/process.js';
import { jsonLine } from '../formats/json/write.js';
import { joinLines } from '../formats/lines.js';
import { writeAtomically } from '../storage/storage.js';
import { type Command, refuseAddress, usageError } from './arguments.js';
import { INPUT_FLAGS, inferenceOf, sourceOf } from './input.js';
import { readThrough } from './read-through.js';
import { say, showStatus } from './terminal.js';

// Rows that fall due within this time share a file.
const TICK_MILLIS = 100;
const LONGEST_SLEEP = 60_000;

export const replay: Command = {
  usage: 'replay <file> --to <folder> [--speed n]',
  about: 'Writes the rows of a file into a folder as JSON Lines, in their order and at the pace of their times.',
  flags: {
    Flags: {
      to: ['folder', 'Where to write'],
      speed: ['n', 'So many times faster than it happened (default: 1), or max'],
      time: ['cols', 'The time column (default: found by its name and values)'],
    },
    'Input (all detected by default)': INPUT_FLAGS,
  },
  examples: ['replay readings.csv --to incoming --speed 60'],
  async run(args) {
    const folder = args.text('to');
    if (!folder) throw usageError('Name a folder to write to with --to.');
    refuseAddress('--to', folder);
    const speed = args.text('speed') === 'max' ? Number.POSITIVE_INFINITY : (args.number('speed', 0.001) ?? 1);
    const player = new Player(folder, speed);
    const schema = { ...inferenceOf(args), guessTime: Number.isFinite(speed) };
    await readThrough(sourceOf(args), schema, async (batch, { roles }) => {
      await player
        .play(batch, timesOf(batch, roles.time[0]))
        .catch((error) => Promise.reject(explainSystemError(error)));
      return true;
    });
    say(printable(`${plural(player.rows, 'row')} replayed into ${folder}, in ${plural(player.files, 'file')}.`));
  },
};

class Player {
  rows = 0;
  files = 0;
  private readonly folder: string;
  private readonly speed: number;
  /** The first row's time, and the clock when it was written. */
  private start: { time: number; clock: number } | undefined;

  constructor(folder: string, speed: number) {
    this.folder = folder;
    this.speed = speed;
  }

  /** A row whose time is behind those before it goes out at once. */
  async play(batch: ColumnBatch, times: Float64Array | undefined): Promise<void> {
    const { scheduler } = realEnvironment;
    this.start ??= { time: times?.[0] ?? 0, clock: scheduler.now() };
    const { time, clock } = this.start;
    const dueAt = (row: number): number => clock + ((times?.[row] ?? time) - time) / this.speed;
    for (let from = 0; from < batch.length; ) {
      const now = scheduler.now();
      let to = from;
      while (to < batch.length && dueAt(to) <= now) to++;
      if (to > from) await this.write(sliceRows(batch, from, to), clock);
      from = to;
      if (from === batch.length) return;
      showStatus(`${plural(this.rows, 'row')} replayed. The next is of ${isoText(times?.[from] ?? 0)}`);
      await sleep(Math.min(LONGEST_SLEEP, Math.max(now + TICK_MILLIS, dueAt(from)) - scheduler.now()), scheduler);
    }
  }

  private async write(batch: ColumnBatch, started: number): Promise<void> {
    const { disk } = realEnvironment;
    if (this.files === 0) await disk.makeFolder(this.folder);
    // A later replay sorts after an earlier one.
    const name = `replay-${started}-${String(this.files++).padStart(8, '0')}.jsonl`;
    await writeAtomically(disk, join(this.folder, name), joinLines(batch.length, jsonLine(batch, true)));
    this.rows += batch.length;
  }
}
