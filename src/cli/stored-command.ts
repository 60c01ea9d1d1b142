// What a checkpoint keeps of `changes` and `dedup`, so that `why` needs no job file.
import { existsSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { parseRegistryOption } from '../connectors/avro/registry-options.js';
import { toConsole } from '../connectors/direct-sinks.js';
import type { ResolvedSchema } from '../contracts/source.js';
import type { QueryPlan } from '../engine/plan.js';
import type { Chain } from '../stream/chain.js';
import { planQuery, type StreamPlan } from '../stream/job.js';
import { isKafka } from './addresses.js';
import { Arguments, type Command } from './arguments.js';

const MOST_INPUTS = 8;
// The flags under these headings decide no row's fate, and may hold secrets.
const UNSTORED_HEADINGS = ['Output', 'Running', 'Operating'];

export interface InferredFlow extends StreamPlan {
  chainFor(resolvedSchema: ResolvedSchema): Chain;
}

export interface InferredCommand extends Command {
  readonly name: string;
  /** The job's input and steps. */
  flowOf(args: Arguments): InferredFlow;
}

export type StoredCommand = {
  readonly command: string;
  readonly words: readonly string[];
  /** Where it ran: in full, and as seen from the checkpoint, for when both have been moved. */
  readonly folders: readonly string[];
};

export function storedCommandOf({ name, flags }: InferredCommand, args: Arguments, checkpoint: string): StoredCommand {
  const stored = Object.entries(flags).flatMap(([heading, group]) =>
    UNSTORED_HEADINGS.includes(heading) ? [] : Object.entries(group),
  );
  const words = stored.flatMap(([flag, [placeholder]]) =>
    args.all(flag).map((value) => {
      if (placeholder === '') return `--${flag}`;
      return `--${flag}=${flag === 'schema-registry' ? parseRegistryOption(value).url : value}`;
    }),
  );
  // From topic to topic, a row carries its record.
  if (isKafka(args.text('out'))) words.push('--out=kafka://');
  // A plan names its files, and these only help to find one that was renamed.
  const inputs =
    args.inputs.length <= MOST_INPUTS
      ? args.inputs
      : [...new Set(args.inputs.map((input) => join(dirname(input), '*')))].slice(0, MOST_INPUTS);
  return { command: name, words: [...words, '--', ...inputs], folders: [resolve(), relative(checkpoint, '.')] };
}

/** Changes to the folder that the command ran in. */
export function planOfCommand(
  { command, words, folders }: StoredCommand,
  commands: readonly InferredCommand[],
  checkpoint: string,
): QueryPlan {
  const { flags, flowOf } = commands.find(({ name }) => name === command) as InferredCommand;
  const places = folders.map((folder) => resolve(checkpoint, folder)).filter(existsSync);
  // The folder that a project was moved from may well still be there.
  const roots = words.slice(words.indexOf('--') + 1).map((input) => input.replace(/[^/\\]*[*?[{].*/s, ''));
  process.chdir(places.find((place) => roots.some((root) => existsSync(resolve(place, root)))) ?? places[0] ?? '.');
  return planQuery(flowOf(new Arguments(words, Object.assign({}, ...Object.values(flags)))), toConsole(), {});
}
