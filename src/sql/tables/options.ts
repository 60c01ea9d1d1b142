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
  const choice = choices.find((each) => each.toLowerCase() === value.text.toLowerCase());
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

/** Undefined for UTC. */
export function zoneOf({ text, at }: Name): Zone | undefined {
  if (/^(?:UTC|GMT|Z|Etc\/UTC|default)$/i.test(text)) return undefined;
  try {
    checkZone(text);
  } catch (error) {
    throw error instanceof MillraceError ? new SqlError(at, error.message) : error;
  }
  return new Zone(text);
}

// Options of formats. Rows that cannot be read are rejected, no type is a map or an array, and numbers are the same in any notation.
const IDLE =
  /\.(?:ignore-parse-errors|fail-on-missing-field|map-null-key\.\w+|array-element-delimiter|decimal-as-plain-number|write-bigdecimal-in-scientific-notation)$/;

/** A table's WITH. One that nothing has asked for is refused, since ignoring it could change the result. */
export class TableOptions {
  private readonly all: ReadonlyMap<string, Option>;
  private readonly asked = new Set<string>();

  constructor(
    options: readonly Option[],
    readonly at: number,
  ) {
    this.all = new Map(options.map((option) => [option.key.text, option]));
  }

  /** The first of these that is there. */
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

  /** `harmless` are those that only tune Flink. */
  finish(harmless: RegExp): void {
    const [other] = [...this.all.values()].filter(
      ({ key }) => !this.asked.has(key.text) && !harmless.test(key.text) && !IDLE.test(key.text),
    );
    if (other)
      throw unsupported(
        other.key.at,
        `The option ${quote(other.key.text)}`,
        `${suggest(other.key.text, [...this.asked])} It could change the result, so it is not ignored: remove it if it does not.`.trim(),
      );
  }
}
