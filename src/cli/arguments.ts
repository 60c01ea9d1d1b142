import { schemeOf } from '../base/addresses.js';
import { MillraceError } from '../base/errors.js';
import { suggest } from '../base/names.js';
import { quote } from '../base/text.js';

/** Each flag's placeholder, which is empty for a switch, and its line of help. */
export type Flags = Readonly<Record<string, readonly [placeholder: string, help: string]>>;

export interface Command {
  readonly usage: string;
  readonly about: string;
  /** Under their headings. */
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

/** Parsed by hand, because util.parseArgs refuses a value such as -200. */
export class Arguments {
  readonly inputs: string[] = [];
  private readonly values = new Map<string, string[]>();

  constructor(words: readonly string[], flags: Flags) {
    for (let i = 0; i < words.length; i++) {
      const word = words[i];
      if (word === '--') {
        this.inputs.push(...words.slice(i + 1));
        break;
      }
      const [, name, attached] = /^--?([^=]+)(?:=(.*))?$/s.exec(word) ?? [];
      if (name === undefined) {
        this.inputs.push(word);
        continue;
      }
      if (!Object.hasOwn(flags, name) || word[1] !== '-') {
        throw usageError(
          `There is no flag ${quote(word.split('=')[0])}.${suggest(
            `--${name}`,
            Object.keys(flags).map((each) => `--${each}`),
          )}`,
        );
      }
      const [placeholder] = flags[name];
      if (placeholder === '' && attached !== undefined) throw usageError(`--${name} takes no value.`);
      const value = placeholder === '' ? '' : (attached ?? (words[i + 1]?.startsWith('--') ? undefined : words[++i]));
      if (value === undefined) throw usageError(`--${name} needs a value: --${name} ${placeholder}.`);
      this.values.set(name, [...this.all(name), value]);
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

  number(name: string, least: number, whole = false): number | undefined {
    const text = this.text(name);
    const value = text?.trim() ? Number(text) : Number.NaN;
    if (text === undefined) return undefined;
    if (value >= least && (whole ? Number.isSafeInteger(value) : Number.isFinite(value))) return value;
    throw usageError(`--${name} must be a ${whole ? 'whole ' : ''}number of at least ${least}, but is ${quote(text)}.`);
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
