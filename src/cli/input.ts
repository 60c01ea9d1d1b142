import { checkChoice } from '../base/options.js';
import { listOf, quote } from '../base/text.js';
import { FIELD_TYPES } from '../columns/batch.js';
import { fromFiles } from '../connectors/files/source.js';
import { fromPipe } from '../connectors/standard-input.js';
import type { Inference, Source } from '../contracts/source.js';
import { type FormatOptions, INPUT_FORMATS } from '../formats/sniff.js';
import { type Arguments, type Flags, refuseAddress, usageError } from './arguments.js';

export const INPUT_FLAGS: Flags = {
  'time-format': ['pattern', "A date-fns pattern for times, such as 'dd/MM/yyyy HH:mm'"],
  zone: ['name', 'The zone of times that name none (default: UTC)'],
  schema: ['a:int,…', `Types for some columns: ${FIELD_TYPES.join(', ')}`],
  'input-format': ['name', INPUT_FORMATS.join(', ')],
  delimiter: ['char', "Between fields, such as ';' or tab"],
  decimal: ['char', "The decimal mark: '.' or ','"],
  'skip-lines': ['n', 'The number of lines above the header'],
  columns: ['a,b,…', 'Column names for a file with no header'],
  'null-values': ['a,b,…', 'Texts that stand for null, such as NA or -200'],
};

export function sourceOf(args: Arguments): Source {
  const { inputs } = args;
  const delimiter = args.text('delimiter');
  const options: FormatOptions = {
    format: checkChoice('--input-format', args.text('input-format'), INPUT_FORMATS),
    delimiter: delimiter === 'tab' || delimiter === '\\t' ? '\t' : delimiter,
    decimal: checkChoice('--decimal', args.text('decimal'), ['.', ',']),
    skipLines: args.number('skip-lines', 0, true),
    columns: args.list('columns'),
    // The whole text counts too, for a marker such as -200,0.
    nullValues: args.has('null-values') ? [...args.all('null-values'), ...(args.list('null-values') ?? [])] : undefined,
  };
  if (inputs.length === 0) throw usageError('Name an input: a file, a folder, a glob, or - for standard input.');
  for (const input of inputs) refuseAddress('An input', input);
  if (!inputs.includes('-')) return fromFiles(inputs, { ...options, skipMissing: args.has('skip-missing') });
  if (inputs.length > 1) throw usageError('Standard input (-) cannot be read together with files.');
  return fromPipe(process.stdin, options);
}

export function inferenceOf(args: Arguments): Inference {
  return {
    roles: { key: args.all('key'), time: args.all('time'), value: args.all('value') },
    types: args.all('schema').flatMap(parseTypes),
    time: { format: args.text('time-format'), zone: args.text('zone') },
  };
}

/** A name may hold commas and colons, so an entry ends only after a type. */
function parseTypes(text: string): Inference['types'] {
  const entries = [...text.matchAll(/\s*(.+?)\s*:\s*(\w+)\s*(?:,|$)/gy)];
  const types = entries.flatMap(([, name, written]) =>
    FIELD_TYPES.filter((type) => type === written).map((type) => [name, type] as const),
  );
  if (types.length > 0 && types.length === entries.length && entries.map(([whole]) => whole).join('') === text)
    return types;
  throw usageError(
    `--schema is ${quote(text)}, but must be like 'a:int,b:string'. The types are ${listOf(FIELD_TYPES)}.`,
  );
}
