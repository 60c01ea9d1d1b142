import type { Duration } from '../base/duration.js';
import { MillraceError } from '../base/errors.js';
import { checkBoolean, checkChoice, checkOptions, checkText, invalidOption } from '../base/options.js';
import { quote } from '../base/text.js';
import { NEVER } from '../base/time.js';
import { type Field, fieldNamed, namesOf } from '../columns/batch.js';
import { typeName } from '../columns/logical-types.js';
import { deduplicate } from '../operators/dedup/deduplicate.js';
import { dropAllNull, dropUnchanged } from '../operators/dedup/drop-unchanged.js';
import { CLOCKS, type Clock } from '../operators/keyed.js';
import { type Chain, type Columns, optionalDuration } from './chain.js';

export interface DropUnchangedOptions<Name extends string = string> {
  /** Without a key, all rows are one series. */
  readonly key?: Columns<Name>;
  readonly value: Columns<Name>;
  /** How far a number may be from the last kept one, and still be unchanged. */
  readonly tolerance?: number | { readonly [Column in Name]?: number };
  /** Keeps an unchanged row once this much time has passed since the last kept one. */
  readonly heartbeat?: Duration;
  /** Treats a null as no reading: that column is not compared, and its last value stays. */
  readonly ignoreNulls?: boolean;
  readonly name?: string;
}

export interface DeduplicateOptions<Name extends string = string, Flag extends string = string> {
  /** Without a key, whole rows are compared. A row whose key columns are all null is always kept. */
  readonly key?: Columns<Name>;
  /** A row is a duplicate if it comes less than this after its key's first. By default, for ever. */
  readonly within?: Duration;
  /** By default `'event'` where there is an event time. */
  readonly clock?: Clock;
  /** Each duplicate starts `within` again. */
  readonly renew?: boolean;
  /** `'last'` implies `hold`. */
  readonly keep?: 'first' | 'last';
  /** Emits the kept row when `within` ends, or on drain. */
  readonly hold?: boolean;
  /** Keeps all rows, and adds this column, which is true for duplicates. */
  readonly flag?: Flag;
  readonly name?: string;
}

export function addDropUnchanged(chain: Chain, options: DropUnchangedOptions): Chain {
  checkOptions('dropUnchanged', options, ['key', 'value', 'tolerance', 'heartbeat', 'ignoreNulls', 'name']);
  const { ignoreNulls } = options;
  checkBoolean('ignoreNulls', ignoreNulls);
  const value = chain.fieldsNamed(options.value, 'The value of dropUnchanged');
  if (value.length === 0)
    throw invalidOption('The value of dropUnchanged', options.value, 'a column or a list of columns');
  const heartbeat = optionalDuration(options.heartbeat, 'heartbeat');
  const tolerances = tolerancesOf(options.tolerance, value);
  const key = chain.fieldsNamed(options.key, 'The key of dropUnchanged');
  const readings = ignoreNulls ? chain.add(dropAllNull(namesOf(value))) : chain;
  return readings.addKeyed(key, options.name, (keyed) =>
    dropUnchanged({ ...keyed, value, tolerances, heartbeat, ignoreNulls }),
  );
}

export function addDeduplicate(chain: Chain, options: DeduplicateOptions): Chain {
  checkOptions('deduplicate', options, ['key', 'within', 'clock', 'renew', 'keep', 'hold', 'flag', 'name']);
  const { renew, flag } = options;
  const clock = checkChoice('clock', options.clock, CLOCKS) ?? (chain.time === undefined ? 'processing' : 'event');
  const keep = checkChoice('keep', options.keep, ['first', 'last']) ?? 'first';
  const within = optionalDuration(options.within, 'within') ?? NEVER;
  if (clock === 'event') chain.requireTime('deduplicate on the event clock');
  if (within === 0) throw invalidOption('within', options.within, 'above 0, or no row would be a duplicate');
  if (keep === 'last' && options.hold === false)
    throw invalidOption("With keep: 'last', hold", false, 'true or left out');
  if (flag !== undefined) checkText('flag', flag);
  if (namesOf(chain.fields).some((name) => name === flag))
    throw invalidOption('flag', flag, 'the name of a new column');
  const flagged =
    flag === undefined ? undefined : [...chain.fields, { name: flag, type: 'boolean', nullable: false } as const];
  const hold = options.hold || keep === 'last' ? keep : undefined;
  const key = chain.fieldsNamed(options.key, 'The key of deduplicate');
  return chain.addKeyed(
    key,
    options.name,
    (keyed) => deduplicate({ ...keyed, clock, within, renew, hold, flagged, keepsKeyless: true }),
    flagged,
  );
}

function tolerancesOf(tolerance: DropUnchangedOptions['tolerance'], value: readonly Field[]): number[] {
  const isNumeric = (field: Field): boolean =>
    ['int', 'bigint', 'double', 'timestamp'].includes(field.type) || field.logical?.kind === 'decimal';
  const numeric = value.some(isNumeric) ? value.filter(isNumeric) : value;
  const given = new Map(
    typeof tolerance === 'object' && tolerance
      ? Object.entries(tolerance)
      : numeric.map((field) => [field.name, tolerance as number | undefined]),
  );
  for (const [name, amount] of given) {
    const field = fieldNamed(value, name, 'tolerance applies to value columns');
    if (amount === undefined) continue;
    if (!(Number.isFinite(amount) && amount >= 0)) throw invalidOption('tolerance', amount, 'a number of at least 0');
    if (!isNumeric(field))
      throw new MillraceError(
        'INVALID_OPTION',
        `tolerance needs numbers, but column ${quote(name)} is ${typeName(field)}. Leave it out.`,
      );
  }
  return value.map((field) => given.get(field.name) ?? 0);
}
