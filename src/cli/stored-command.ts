// What a checkpoint keeps of `changes` and `dedup`, so that `why` needs no job file.
import { existsSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { parseRegistryOption } from '../connectors/avro/registry-options.js';
import { isKafka, isMqtt } from './addresses.js';
import type { Arguments, Flags } from './arguments.js';

const MAX_INPUTS = 8;

/** Stored as JSON in each offset log entry, so no member may be renamed. */
export type StoredCommand = {
  readonly command: string;
  /** The command's arguments: flags, then `--`, then the inputs. */
  readonly words: readonly string[];
  /** The working folder: absolute, and relative to the checkpoint in case both are moved. */
  readonly folders: readonly string[];
};

export function storedCommandOf(command: string, flags: Flags, args: Arguments, checkpoint: string): StoredCommand {
  const words = Object.entries(flags).flatMap(([flag, [placeholder]]) =>
    args.all(flag).map((value) => {
      if (placeholder === '') return `--${flag}`;
      return `--${flag}=${flag === 'schema-registry' ? parseRegistryOption(value).url : value}`;
    }),
  );
  // From topic to topic, a row carries its Kafka record in a column, which a rerun has to add too.
  if (isKafka(args.text('out'))) words.push('--out=kafka://');
  // An entry names its own files. The inputs only help to find a file that was renamed, so a few patterns are enough.
  const inputs =
    args.inputs.length <= MAX_INPUTS || args.inputs.some(isMqtt)
      ? args.inputs
      : [...new Set(args.inputs.map((input) => join(dirname(input), '*')))].slice(0, MAX_INPUTS);
  return { command, words: [...words, '--', ...inputs], folders: [resolve(), relative(checkpoint, '.')] };
}

/** Changes to the folder that the command ran in, since its inputs may be relative paths. */
export function enterFolderOf({ words, folders }: StoredCommand, checkpoint: string): void {
  const existing = folders.map((folder) => resolve(checkpoint, folder)).filter(existsSync);
  // The folder that a project was moved from may well still be there.
  const roots = words.slice(words.indexOf('--') + 1).map((input) => input.replace(/[^/\\]*[*?[{].*/s, ''));
  process.chdir(
    existing.find((folder) => roots.some((root) => existsSync(resolve(folder, root)))) ?? existing[0] ?? '.',
  );
}
