import { parseArgs } from 'node:util';
import { schemeOf } from '../base/addresses.js';
import { MillraceError } from '../base/errors.js';
import { suggest } from '../base/names.js';
import { quote } from '../base/text.js';

/** Each flag's placeholder, which is empty for a switch, and its line of help. */
export type Flags = Readonly<Record<string, readonly [placeholder: string, help: string]>>;

export interface Command {
  readonly usage: string;
  readonly about: string;
  /** The flags by their heading in the help. */
  readonly flags: Readonly<Record<string, Flags>>;
  readonly examples: readonly string[];
  run(args: Arguments): Promise<void>;
}

export function usageError(message: string): MillraceError {
  return new MillraceError('INVALID_OPTION', message);
}

/** Only the scheme is named, since an address may hold a password. */
export function refuseAddress(what: string, path: string, schemes = 'kafka://'): void {
  const scheme = schemeOf(path);
  if (scheme)
    throw usageError(
      `${what} is a path on this machine or an address with ${schemes}, and cannot be one with ${scheme}://.`,
    );
}

export class Arguments {
  readonly inputs: string[] = [];
  private readonly values = new Map<string, string[]>();

  constructor(words: readonly string[], command: Pick<Command, 'flags'>) {
    const flags: Flags = Object.assign({}, ...Object.values(command.flags));
    const valued = Object.keys(flags).filter((name) => flags[name][0] !== '');
    const options = Object.fromEntries(valued.map((name) => [name, { type: 'string' } as const]));
    // Strict mode would refuse a value such as -200, so the flags are checked here.
    for (const token of parseArgs({ args: [...words], options, strict: false, tokens: true }).tokens) {
      if (token.kind === 'positional') this.inputs.push(token.value);
      if (token.kind !== 'option') continue;
      const { name, value, inlineValue, index } = token;
      const [typed] = words[index].split('=');
      if (typed !== `--${name}` || !Object.hasOwn(flags, name)) throw unknownFlag(typed, flags);
      const [placeholder] = flags[name];
      if (placeholder === '' && inlineValue) throw usageError(`--${name} takes no value.`);
      if (placeholder !== '' && !inlineValue && (value === undefined || value.startsWith('--')))
        throw usageError(`--${name} needs a value: --${name} ${placeholder}.`);
      this.values.set(name, [...this.all(name), value ?? '']);
    }
  }

  has(name: string): boolean {
    return this.values.has(name);
  }

  all(name: string): string[] {
    return this.values.get(name) ?? [];
  }

  text(name: string): string | undefined {
    if (this.all(name).length > 1) throw usageError(`--${name} is given more than once.`);
    return this.all(name)[0];
  }

  /** A list with commas, or a repeated flag. */
  list(name: string): string[] | undefined {
    return this.has(name) ? this.all(name).flatMap((text) => text.split(',').map((item) => item.trim())) : undefined;
  }

  number(name: string, min: number, isInteger = false): number | undefined {
    const text = this.text(name);
    const value = text?.trim() ? Number(text) : Number.NaN;
    if (text === undefined) return undefined;
    if (value >= min && (isInteger ? Number.isSafeInteger(value) : Number.isFinite(value))) return value;
    throw usageError(
      `--${name} must be a ${isInteger ? 'whole ' : ''}number of at least ${min}, but is ${quote(text)}.`,
    );
  }

  /** Refuses two flags that contradict each other. */
  exclude(a: string, b: string): void {
    if (this.has(a) && this.has(b)) throw usageError(`--${a} and --${b} do not go together. Leave one out.`);
  }

  /** Refuses a flag that would do nothing without another. */
  require(flag: string, needed: string): void {
    if (this.has(flag) && !this.has(needed)) throw usageError(`--${flag} needs --${needed}.`);
  }
}

function unknownFlag(typed: string, flags: Flags): MillraceError {
  const names = Object.keys(flags).map((name) => `--${name}`);
  return usageError(`There is no flag ${quote(typed)}.${suggest(typed.replace(/^--?/, '--'), names)}`);
}

export function helpOf({ usage, about, flags, examples }: Command): string {
  const sections = Object.entries(flags).map(([heading, group]) => {
    const lines = Object.entries(group).map(
      ([name, [placeholder, help]]) => `  ${`--${name} ${placeholder}`.padEnd(26)}${help}`,
    );
    return `${heading}:\n${lines.join('\n')}`;
  });
  return [
    `Usage: millrace ${usage}`,
    about,
    ...sections,
    `Examples:\n${examples.map((line) => `  millrace ${line}`).join('\n')}`,
  ].join('\n\n');
}
