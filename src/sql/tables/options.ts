import { schemeOf } from '../../base/addresses.js';
import { parseDuration } from '../../base/duration.js';
import { MillraceError } from '../../base/errors.js';
import { suggest } from '../../base/names.js';
import { listOf, quote } from '../../base/text.js';
import { checkZone, Zone } from '../../formats/values/zone.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { Name, Option } from '../syntax/tree.js';

/** Flink takes a bare number for milliseconds. */
export function durationOf({ text, at }: Name): number {
  try {
    return parseDuration(/^\s*\d+\s*$/.test(text) ? Number(text) : text.toLowerCase().replace(/milli(s)?$/, 'ms'), '');
  } catch {
    throw new SqlError(at, "this is no duration. Write one like '500 ms', '10 s', '5 min', '1 h' or '2 d'.");
  }
}

export function choiceOf<Choice extends string>({ key, value }: Option, choices: readonly Choice[]): Choice {
  const choice = choices.find((candidate) => candidate.toLowerCase() === value.text.toLowerCase());
  if (choice === undefined)
    throw unsupported(value.at, `${quote(key.text)} = ${quote(value.text)}`, `It may be ${listOf(choices)}.`);
  return choice;
}

/** A path on this machine, or on S3. */
export function locationOf({ text, at }: Name): string {
  const scheme = schemeOf(text);
  if (scheme && !/^(?:file|s3)$/i.test(scheme))
    throw unsupported(at, `A path on ${scheme}`, 'It has to be on this machine, or for output s3://.');
  if (text === '') throw new SqlError(at, 'a path cannot be empty.');
  return text.replace(/^file:(\/\/)?/i, '');
}

/** Gives undefined for UTC, which needs no conversion. */
export function zoneOf({ text, at }: Name): Zone | undefined {
  if (/^(?:UTC|GMT|Z|Etc\/UTC|default)$/i.test(text)) return undefined;
  checkAt(at, () => checkZone(text));
  return new Zone(text);
}

/** Runs one of the library's checks, and reports its failure at an offset in the script. */
export function checkAt(at: number, check: () => void): void {
  try {
    check();
  } catch (error) {
    throw error instanceof MillraceError ? new SqlError(at, error.message) : error;
  }
}

// These change nothing: unreadable rows are rejected, no type is a map or an array, and notation changes no number.
const IGNORED_FORMAT_OPTIONS =
  /\.(?:ignore-parse-errors|fail-on-missing-field|map-null-key\.\w+|array-element-delimiter|decimal-as-plain-number|write-bigdecimal-in-scientific-notation)$/;

/** A table's WITH. `finish` refuses an option that nothing asked for, since ignoring it could change the result. */
export class TableOptions {
  private readonly all: ReadonlyMap<string, Option>;
  private readonly asked = new Set<string>();

  constructor(
    options: readonly Option[],
    readonly at: number,
  ) {
    this.all = new Map(options.map((option) => [option.key.text, option]));
  }

  /** The first of these options that is present. */
  option(...keys: readonly string[]): Option | undefined {
    for (const key of keys) this.asked.add(key);
    return keys.map((key) => this.all.get(key)).find(Boolean);
  }

  get(...keys: readonly string[]): Name | undefined {
    return this.option(...keys)?.value;
  }

  required(...keys: readonly string[]): Option {
    const option = this.option(...keys);
    if (!option) throw new SqlError(this.at, `this table needs the option ${quote(keys[0])} in its WITH.`);
    return option;
  }

  choice<Choice extends string>(key: string, choices: readonly Choice[]): Choice | undefined {
    const option = this.option(key);
    return option && choiceOf(option, choices);
  }

  /** `tuning` matches the options that only tune Flink, and may be ignored. */
  finish(tuning: RegExp): void {
    for (const { key } of this.all.values()) {
      if (this.asked.has(key.text) || tuning.test(key.text) || IGNORED_FORMAT_OPTIONS.test(key.text)) continue;
      const remedy = 'It could change the result, so it is not ignored: remove it if it does not.';
      throw unsupported(
        key.at,
        `The option ${quote(key.text)}`,
        `${suggest(key.text, [...this.asked])} ${remedy}`.trim(),
      );
    }
  }
}
