#!/usr/bin/env node
import { type MillraceError, systemCode } from '../base/errors.js';
import { requireModule } from '../base/lazy.js';
import { suggest } from '../base/names.js';
import { printableLines, quote } from '../base/text.js';
import { Arguments, type Command, helpOf, usageError } from './arguments.js';
import { changes } from './changes.js';
import { dedup } from './dedup.js';
import { replay } from './replay.js';
import { run } from './run.js';
import { show } from './show.js';
import { say } from './terminal.js';

const COMMANDS = new Map<string, readonly [Command, string]>([
  ['changes', [changes, 'Keep the rows whose value has changed']],
  ['dedup', [dedup, 'Drop the rows that have been seen before']],
  ['run', [run, 'Run a job from a TypeScript or JavaScript file']],
  ['show', [show, 'Print an output folder or a file']],
  ['replay', [replay, 'Write a file into a folder at the pace of its times']],
]);

const HELP = `Usage: millrace <command> [flags]

Stateful stream processing on one machine.

Commands:
${[...COMMANDS].map(([name, [, about]]) => `  ${name.padEnd(10)}${about}`).join('\n')}

Start with:
  millrace changes readings.csv --key usr --time ts --value tmp

millrace <command> --help lists a command's flags. Exit codes: 0 done, 1 failed, 2 wrong usage.`;

async function main([first, ...rest]: string[]): Promise<void> {
  const print = (text: string): void => void process.stdout.write(`${text}\n`);
  const isHelp = (word: string | undefined): boolean => word === '--help' || word === '-h';
  if (first === '--version' || first === '-v') return print(requireModule('millrace/package.json').version);
  const name = first === 'help' ? rest[0] : first;
  if (isHelp(name) || (first === 'help' && name === undefined)) return print(HELP);
  if (name === undefined) throw usageError(`Name a command.\n\n${HELP}`);
  const [command] = COMMANDS.get(name) ?? [];
  if (!command)
    throw usageError(
      `There is no command ${quote(name)}.${suggest(name, [...COMMANDS.keys()])} millrace --help lists them.`,
    );
  if (first === 'help' || rest.some(isHelp)) return print(helpOf(command));
  await command.run(new Arguments(rest, Object.assign({}, ...Object.values(command.flags))));
}

/** Where in the user's own code an error was thrown. */
function originOf(cause: unknown): string {
  const frames = cause instanceof Error ? (cause.stack?.split('\n').filter((line) => /^\s+at /.test(line)) ?? []) : [];
  const place = frames
    .find((frame) => !/node:|node_modules|<anonymous>\)|[/\\]dist[/\\]/.test(frame))
    ?.match(/([^\s(]+:\d+):\d+\)?$/)?.[1];
  return place ? `\nIt was thrown from ${place.replace('file://', '')}.` : '';
}

function fail(error: unknown): void {
  // A reader such as `head` has seen enough.
  if (systemCode(error) === 'EPIPE' || systemCode((error as Error | undefined)?.cause) === 'EPIPE') return;
  // By name, since a job file may bring its own copy of the library.
  if (!(error instanceof Error) || error.name !== 'MillraceError') throw error;
  const { code, message, cause } = error as MillraceError;
  say(printableLines(`millrace: ${message}${code === 'FUNCTION_FAILED' ? originOf(cause) : ''} [${code}]`));
  process.exitCode = code === 'INVALID_OPTION' || code === 'UNKNOWN_COLUMN' ? 2 : 1;
}

// A failed write reaches its caller, and needs no crash as well.
process.stdout.on('error', () => undefined);
await main(process.argv.slice(2)).catch(fail);
// A job file may have left timers or connections behind.
if (process.argv[2] === 'run') process.stdout.write('', () => process.stderr.write('', () => process.exit()));
