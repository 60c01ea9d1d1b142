import { Console } from 'node:console';
import { sameJson } from '../base/json.js';
import type { OffsetLogEntry } from '../checkpoint/records.js';
import type { QueryPlan } from '../engine/plan.js';
import { realEnvironment } from '../engine/process.js';
import { keyedOperators } from '../inspect/state-entries.js';
import { explain, type JobOf } from '../inspect/why/explain.js';
import { reportLines, rowJson, tally } from '../inspect/why/report.js';
import type { ScriptJob } from '../sql/job.js';
import { resolveLocation } from '../storage/locations.js';
import type { Job } from '../stream/job.js';
import { type Command, usageError } from './arguments.js';
import { changes } from './changes.js';
import { dedup } from './dedup.js';
import { printLines } from './lines.js';
import { loadJob } from './run.js';
import { loadScript } from './sql.js';
import { historiesOf, KEY_HELP } from './state.js';
import { planOfCommand, type StoredCommand } from './stored-command.js';
import { say } from './terminal.js';

export const why: Command = {
  usage: 'why <checkpoint> --key k [--job file] [--json]',
  about:
    "Reads the retained batches again, and shows each of a key's input rows with its place and its fate: kept, repeat,\n" +
    'held, filtered, late or rejected. It writes nothing, and is safe beside a running query.',
  flags: {
    Flags: {
      key: ['k', KEY_HELP],
      job: ['file', 'The job or SQL script that wrote the checkpoint. Not needed for changes and dedup'],
      task: ['name', 'Of a group, only this task'],
      json: ['', 'Print a JSON line for each row'],
    },
  },
  examples: ['why changes_checkpoint --key ada', 'why out_checkpoint --key ada --job job.ts'],
  async run(args) {
    const histories = await historiesOf(args);
    const key = args.all('key');
    const file = args.text('job');
    if (key.length === 0 && histories.flatMap(keyedOperators).some(({ layout }) => layout.key.length > 0))
      throw usageError('Name the key to follow with --key.');
    if (histories.length === 0) return say('No batch has been committed yet.');
    // What a job's functions log must not come between the rows.
    globalThis.console = new Console(process.stderr);
    const job = file === undefined ? undefined : await (/\.sql$/i.test(file) ? loadScript(file, {}) : loadJob(file));
    const explanation = await explain(histories, job ? (_, { location }) => planAt(job, location) : byRecipe(), key, {
      environment: realEnvironment,
    });
    await (args.has('json') ? printLines(explanation.rows, rowJson) : printLines(reportLines(explanation), String));
    say(explanation.rows.length > 0 ? tally(explanation) : 'No row of the batches that could be read has this key.');
    for (const notice of explanation.notices) say(notice);
    for (const history of histories) {
      const next = history.last.batchId + 1;
      const of = history.task === undefined ? '' : ` of ${history.task}`;
      if (await history.outline(next))
        say(`Batch ${next}${of} had begun but was not committed, so its rows are left out.`);
    }
  },
};

/** A script has a query for each statement. */
function planAt({ earlier = [], plan }: Job & Partial<ScriptJob>, place: string): QueryPlan {
  return earlier.find(({ checkpoint }) => checkpoint && resolveLocation(checkpoint) === resolveLocation(place)) ?? plan;
}

/** Each batch has the flags that it was run with, which may have changed between runs. */
function byRecipe(): JobOf {
  let known: { storedCommand: OffsetLogEntry['storedCommand']; job: QueryPlan } | undefined;
  return ({ storedCommand }, { location }) => {
    if (storedCommand === undefined)
      throw usageError('A checkpoint holds no code. Name the job or SQL script that wrote this one with --job <file>.');
    if (!known || !sameJson(known.storedCommand, storedCommand))
      known = { storedCommand, job: planOfCommand(storedCommand as StoredCommand, [changes, dedup], location) };
    return known.job;
  };
}
