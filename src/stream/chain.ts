import { type Duration, parseDuration } from '../base/duration.js';
import { MillraceError } from '../base/errors.js';
import { repeated } from '../base/names.js';
import { checkOptions, checkText, toList } from '../base/options.js';
import { quote } from '../base/text.js';
import { dataFields, type Field, fieldNamed, namesOf } from '../columns/batch.js';
import { typeName } from '../columns/logical-types.js';
import type { KeyedStep, Operator, StateSpec } from '../contracts/operator.js';
import { isByWholeRow, type Keyed } from '../operators/keyed.js';
import { requireTime } from '../operators/stateless.js';
import { DEFAULT_MAX_AHEAD, type Watermark, withWatermark } from '../operators/watermark.js';

/** A column, or a list of them. */
export type Columns<Name extends string = string> = Name | readonly Name[];

export interface WatermarkOptions {
  /** After this long without input, the watermark moves on as the clock does. By default it waits. */
  readonly idleAfter?: Duration;
  /** A row that is further ahead of the clock than this, a minute by default, does not move the watermark. */
  readonly maxAhead?: Duration;
}

export function optionalDuration(duration: unknown, option: string): number | undefined {
  return duration === undefined ? undefined : parseDuration(duration, option);
}

/** The steps of a stream so far, without their types. The typed builder, SQL and the command line all add to one. */
export class Chain {
  readonly fields: readonly Field[];
  readonly operators: readonly Operator[] = [];
  /** The event-time column. */
  readonly time: string | undefined;
  readonly watermark: Watermark | undefined;
  /** The key of the first stateful step. */
  readonly firstKey: readonly string[] | undefined;
  /** The first event-time column. */
  readonly firstTime: string | undefined;
  /** The columns that got new values before there was an event time. The source cannot be sorted by such a column. */
  readonly recomputed: readonly string[] = [];

  constructor(parts: Pick<Chain, 'fields'> & Partial<Chain>) {
    Object.assign(this, parts);
    this.fields = parts.fields;
    this.firstTime ??= parts.time;
  }

  fieldsNamed(names: Columns | undefined, where: string): Field[] {
    const list = toList(names);
    const [twice] = repeated(list);
    if (twice !== undefined)
      throw new MillraceError('INVALID_OPTION', `${where} names column ${quote(twice)} twice. Name it once.`);
    return list.map((name) => fieldNamed(this.fields, name, where));
  }

  /** Adds operators whose output has `fields`. The event time is lost if its column is not among those. */
  add(added: Operator | readonly Operator[], fields = this.fields): Chain {
    const operators = [...this.operators, ...toList(added)];
    const twice = repeated(operators.flatMap(({ state }) => state?.name ?? [])).at(-1);
    if (twice !== undefined) {
      throw new MillraceError(
        'INVALID_OPTION',
        `Two operators keep their state under the name ${quote(twice)}. Give one of them another with the option name.`,
      );
    }
    const keepsTime = fields.some((field) => field.name === this.time && field.type === 'timestamp');
    return new Chain({ ...this, fields, operators, time: keepsTime ? this.time : undefined });
  }

  markRecomputed(fields: readonly Field[]): Chain {
    const recomputed = [...this.recomputed, ...namesOf(fields)];
    return this.firstTime === undefined ? new Chain({ ...this, recomputed }) : this;
  }

  withEventTime(column: string, where = 'withEventTime'): Chain {
    const type = typeName(fieldNamed(this.fields, column, where));
    if (type === 'timestamp') return new Chain({ ...this, time: column });
    throw new MillraceError(
      'INVALID_OPTION',
      `${where}: column ${quote(column)} is ${type}, but event time must be a t.timestamp().`,
    );
  }

  withWatermark(column: string, delay: Duration, options: WatermarkOptions): Chain {
    checkOptions('withWatermark', options, ['idleAfter', 'maxAhead']);
    if (this.watermark) {
      throw new MillraceError(
        'INVALID_OPTION',
        'A job has one watermark, which holds for all later steps. To apply it to another column, use withEventTime.',
      );
    }
    const watermark: Watermark = {
      delay: parseDuration(delay, 'The delay of the watermark'),
      idleAfter: optionalDuration(options.idleAfter, 'idleAfter'),
      maxAhead: optionalDuration(options.maxAhead, 'maxAhead') ?? DEFAULT_MAX_AHEAD,
    };
    return new Chain({
      ...this.withEventTime(column, 'withWatermark').rejectNullTimes().add(withWatermark(column, watermark)),
      watermark,
    });
  }

  /** Adds a stateful step. */
  addKeyed(
    key: readonly Field[],
    name: string | undefined,
    create: (keyed: Keyed) => Operator | readonly Operator[],
    fields = this.fields,
  ): Chain {
    if (name !== undefined) checkText('name', name);
    const { time } = this;
    const watermark = time === undefined ? undefined : this.watermark;
    const [first, ...others] = toList(create({ name, key, time, watermark }));
    const { state, hasInitialState = false } = others.at(-1) ?? first;
    const keyedStep: KeyedStep = {
      name: (state as StateSpec).name,
      fields: this.fields,
      key: namesOf(isByWholeRow((state as StateSpec).layout) ? dataFields(this.fields) : key),
      hasInitialState,
    };
    return new Chain({
      ...this.restoreOrderFor(first)
        .rejectNullTimes()
        .add([{ ...first, keyedStep }, ...others], fields),
      firstKey: this.firstKey ?? namesOf(key),
    });
  }

  /** The event-time column and the watermark, for a step that cannot do without them. */
  requireWatermark(what: string, otherwise = ''): { time: string; watermark: Watermark } {
    const { time, watermark } = this;
    if (time !== undefined && watermark) return { time, watermark };
    const remedy = watermark
      ? 'Its column is gone by this step: name another with withEventTime'
      : 'Add withWatermark(column, delay) before it';
    throw new MillraceError('INVALID_OPTION', `${what} needs a watermark. ${remedy}${otherwise}.`);
  }

  requireTime(what: string): string {
    if (this.time !== undefined) return this.time;
    throw new MillraceError(
      'INVALID_OPTION',
      `${what} needs an event time. Name its column with withEventTime or withWatermark (--time).`,
    );
  }

  /**
   * Makes earlier steps emit their rows in order, or the result of `next` would depend on batch sizes. A sort that may
   * wait for ever is left out, unless `next` waits for the same watermark anyway.
   */
  private restoreOrderFor(next: Operator): Chain {
    const waits = next.kind === 'sortBuffer' || next.kind === 'finalWindow';
    const operators = this.operators.flatMap((operator) => {
      const { inOrder, keyedStep } = operator;
      if (!inOrder || (inOrder.mayWaitForEver && !waits)) return operator;
      return inOrder.operators.with(0, { ...inOrder.operators[0], keyedStep });
    });
    return new Chain({ ...this, operators });
  }

  private rejectNullTimes(): Chain {
    const { time } = this;
    return time !== undefined && fieldNamed(this.fields, time, 'time').nullable ? this.add(requireTime(time)) : this;
  }
}
