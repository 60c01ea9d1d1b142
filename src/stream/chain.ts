import { type Duration, parseDuration } from '../base/duration.js';
import { MillraceError } from '../base/errors.js';
import { checkText, invalidOption, toList } from '../base/options.js';
import { quote } from '../base/text.js';
import { type Field, fieldNamed } from '../columns/batch.js';
import type { Operator } from '../contracts/operator.js';
import { dropUnchanged } from '../operators/drop-unchanged.js';
import type { Keyed } from '../operators/keyed.js';
import { requireTime } from '../operators/stateless.js';

/** A column, or a list of them. */
export type Columns<Name extends string = string> = Name | readonly Name[];

export interface DropUnchangedOptions<Name extends string = string> {
  /** Without a key, all rows are one series. */
  readonly key?: Columns<Name>;
  readonly value: Columns<Name>;
  /** How far a number may be from the last kept one, and still be unchanged. */
  readonly tolerance?: number | { readonly [Column in Name]?: number };
  /** Keeps an unchanged row once this much time has passed since the last kept one. */
  readonly heartbeat?: Duration;
  readonly name?: string;
}

/** The steps of a stream so far, without their types: what the typed builder and the command line both add to. */
export class Chain {
  readonly fields: readonly Field[];
  readonly operators: readonly Operator[];
  /** The event-time column. */
  readonly time: string | undefined;
  /** The key of the first stateful step. */
  readonly firstKey: readonly string[] | undefined;

  constructor({ fields, operators = [], time, firstKey }: Pick<Chain, 'fields'> & Partial<Chain>) {
    this.fields = fields;
    this.operators = operators;
    this.time = time;
    this.firstKey = firstKey;
  }

  fieldsNamed(names: Columns | undefined, where: string): Field[] {
    const list = toList(names);
    const twice = list.find((name, i) => list.indexOf(name) < i);
    if (twice !== undefined)
      throw new MillraceError('INVALID_OPTION', `${where} names column ${quote(twice)} twice. Name it once.`);
    return list.map((name) => fieldNamed(this.fields, name, where));
  }

  /** The event time lasts as long as its column does. */
  add(operator: Operator, fields = this.fields): Chain {
    const name = operator.state?.name;
    if (name !== undefined && this.operators.some((other) => other.state?.name === name)) {
      throw new MillraceError(
        'INVALID_OPTION',
        `Two operators keep their state under the name ${quote(name)}. Give one of them another with the option name.`,
      );
    }
    const keepsTime = fields.some((field) => field.name === this.time && field.type === 'timestamp');
    return new Chain({
      ...this,
      fields,
      operators: [...this.operators, operator],
      time: keepsTime ? this.time : undefined,
    });
  }

  withEventTime(column: string, where = 'withEventTime'): Chain {
    const { type } = fieldNamed(this.fields, column, where);
    if (type === 'timestamp') return new Chain({ ...this, time: column });
    throw new MillraceError(
      'INVALID_OPTION',
      `${where}: column ${quote(column)} is ${type}, but event time must be a t.timestamp().`,
    );
  }

  /** Adds a stateful step. */
  keyed(
    key: readonly Field[],
    name: string | undefined,
    make: (keyed: Keyed) => Operator,
    fields = this.fields,
  ): Chain {
    if (name !== undefined) checkText('name', name);
    const { time } = this;
    const timed =
      time !== undefined && fieldNamed(this.fields, time, 'time').nullable ? this.add(requireTime(time)) : this;
    return new Chain({
      ...timed.add(make({ name, key, time }), fields),
      firstKey: this.firstKey ?? key.map((field) => field.name),
    });
  }

  dropUnchanged(options: DropUnchangedOptions): Chain {
    const value = this.fieldsNamed(options.value, 'The value of dropUnchanged');
    if (value.length === 0)
      throw invalidOption('The value of dropUnchanged', options.value, 'a column or a list of columns');
    const heartbeat = options.heartbeat === undefined ? undefined : parseDuration(options.heartbeat, 'heartbeat');
    const tolerances = tolerancesOf(options.tolerance, value);
    const key = this.fieldsNamed(options.key, 'The key of dropUnchanged');
    return this.keyed(key, options.name, (keyed) => dropUnchanged({ ...keyed, value, tolerances, heartbeat }));
  }
}

function tolerancesOf(tolerance: DropUnchangedOptions['tolerance'], value: readonly Field[]): number[] {
  const isNumeric = (field: Field): boolean => ['int', 'bigint', 'double', 'timestamp'].includes(field.type);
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
        `tolerance needs numbers, but column ${quote(name)} is ${field.type}. Leave it out.`,
      );
  }
  return value.map((field) => given.get(field.name) ?? 0);
}
