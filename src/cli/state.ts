import { statSync } from 'node:fs';
import { relative, resolve } from 'node:path';
import { schemeOf } from '../base/addresses.js';
import { systemCode } from '../base/errors.js';
import { listOf, plural, quote } from '../base/text.js';
import { realEnvironment } from '../engine/process.js';
import { entryJson, entryText, exportEntries } from '../inspect/entry-formats.js';
import { History } from '../inspect/history.js';
import { KeyQuery } from '../inspect/key-query.js';
import { changesIn, type Entry, entriesAt, keyedOperators } from '../inspect/state-entries.js';
import { summarise } from '../inspect/summary.js';
import { isS3 } from '../storage/locations.js';
import { type Arguments, type Command, refuseAddress, usageError } from './arguments.js';
import { printLines } from './lines.js';
import { say } from './terminal.js';

export const KEY_HELP = 'For several columns: a repeated flag, a list with commas or a JSON array';

export const state: Command = {
  usage: 'state <checkpoint> [--key k] [--batch n | --delta n] [--history] [--json | --out folder]',
  about: 'Shows what a checkpoint holds. It needs no job, never writes to it, and is safe beside a running query.',
  flags: {
    Flags: {
      key: ['k', `One key's value and timers. ${KEY_HELP}`],
      batch: ['n', 'As of this batch (default: the last)'],
      history: ['', 'Each change in the retained batches'],
      delta: ['n', 'What this batch changed'],
      task: ['name', 'Of a group, only this task'],
      json: ['', 'Print a JSON line for each key'],
      out: ['folder', 'Export the keys to Parquet'],
    },
  },
  examples: ['state changes_checkpoint', 'state changes_checkpoint --key ada --history'],
  async run(args) {
    args.exclude('delta', 'batch');
    args.exclude('delta', 'history');
    args.exclude('json', 'out');
    const batchId = args.number('batch', 0, true);
    const out = args.text('out');
    if (out !== undefined) checkExport(out, args.inputs[0]);
    const histories = await historiesOf(args);
    if (histories.length === 0) return say('No batch has been committed yet.');
    if (!['key', 'history', 'delta', 'json', 'out'].some((flag) => args.has(flag))) {
      for (const [i, history] of histories.entries())
        await printLines([...(i > 0 ? [''] : []), ...(await summarise(history, batchId))], String);
      return;
    }
    const key = new KeyQuery(args.all('key'));
    key.check(histories.flatMap(keyedOperators).map(({ layout }) => layout));
    const entries = entriesOf(histories, key, args);
    const changes = args.has('history') || args.has('delta');
    const count = await (out === undefined
      ? printLines(entries, args.has('json') ? entryJson : entryText)
      : exportEntries(entries, out, { disk: realEnvironment.disk, withBatches: changes }));
    if (out !== undefined) say(`${plural(count, changes ? 'change' : 'key')} written to ${out}.`);
    else if (count === 0)
      say(
        `There is no ${changes ? 'change of' : 'stored'} state${key.isGiven ? ` for ${key}` : ''}. ${key.caution ?? ''}`.trim(),
      );
  },
};

/** Those of the checkpoint that the command names. */
export async function historiesOf(args: Arguments): Promise<History[]> {
  if (args.inputs.length !== 1) throw usageError('Name one checkpoint, such as changes_checkpoint.');
  const [place] = args.inputs;
  if (!isS3(place)) refuseAddress('A checkpoint', place, 's3://');
  const all = await History.allAt(isS3(place) ? place : resolve(place), realEnvironment);
  const task = args.text('task');
  const chosen = all.filter((history) => task === undefined || history.task === task);
  if (task !== undefined && chosen.length === 0)
    throw usageError(
      all.some((each) => each.task !== undefined)
        ? `There is no task ${quote(task)}. The tasks are ${listOf(all.flatMap((each) => each.task ?? []))}.`
        : `${place} has no tasks that have committed a batch. Only a group has tasks, so leave --task out.`,
    );
  if (chosen.length > 1 && (args.has('batch') || args.has('delta')))
    throw usageError(
      `Each task numbers its own batches. Name one with --task: ${listOf(all.flatMap((each) => each.task ?? []))}.`,
    );
  return chosen;
}

async function* entriesOf(histories: readonly History[], key: KeyQuery, args: Arguments): AsyncGenerator<Entry> {
  const batchId = args.number('batch', 0, true);
  const delta = args.number('delta', 0, true);
  const selection = { key, stateBytes: realEnvironment.stateBytes };
  for (const history of histories) {
    const last = delta ?? batchId ?? history.last.batchId;
    history.check(last);
    if (args.has('history') && history.loss) say(history.loss);
    const onGap = (gone: number): void =>
      say(`Batch ${gone} is left out, as the running query has removed its history.`);
    yield* delta !== undefined || args.has('history')
      ? changesIn(history, [delta ?? history.oldest, last], selection, onGap)
      : entriesAt(history, batchId, selection);
  }
}

function isInFile(path: string): boolean {
  try {
    return !statSync(path).isDirectory();
  } catch (error) {
    return systemCode(error) === 'ENOTDIR';
  }
}

function checkExport(out: string, checkpoint = ''): void {
  if (schemeOf(out)) throw usageError('--out must be a folder on this machine.');
  if (isInFile(out)) throw usageError(`--out must be a folder, and a file is in the way of ${out}.`);
  if (!/^\.\.($|[/\\])|^\w:/.test(relative(checkpoint, out)))
    throw usageError('--out lies in the checkpoint, which is never written to. Name another folder.');
}
