import { type Duration, parseDuration } from '../base/duration.js';
import { MillraceError } from '../base/errors.js';
import { repeated } from '../base/names.js';
import { checkOptions, checkText, toList } from '../base/options.js';
import { quote } from '../base/text.js';
import { dataFields, type Field, fieldNamed, namesOf } from '../columns/batch.js';
import { typeName } from '../columns/logical-types.js';
import { type ColumnSpec, fieldsOf } from '../columns/schema.js';
import type { KeyedStep, Operator, StateSpec } from '../contracts/operator.js';
import { DEFAULT_SOURCE, type Source } from '../contracts/source.js';
import { chainOf, type GraphNode, ONLY_SOURCE } from '../engine/graph.js';
import type { SourcePlan } from '../engine/plan.js';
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

/** A source that a chain reads, and what the chain's steps make of it. */
export interface ChainInput extends Omit<SourcePlan, 'schema'> {
  readonly columns: readonly ColumnSpec[];
  /** The key of the first stateful step. */
  readonly key?: readonly string[];
  /** The first event-time column. */
  readonly time?: string;
  /** Whether the source cannot be sorted by `time`, since that column got new values. */
  readonly keepsOrder?: boolean;
  /** The columns that got new values before there was an event time. */
  readonly recomputed?: readonly string[];
  /** Set once the rows have gone into the right side of a join. Later steps then say nothing of this source. */
  readonly isJoined?: boolean;
}

/** The steps of a stream so far, without their types. The typed builder, SQL and the command line all add to one. */
export class Chain {
  readonly fields: readonly Field[];
  /** The last step. */
  readonly node: GraphNode = ONLY_SOURCE;
  readonly inputs: readonly ChainInput[] = [];
  /** The event-time column. */
  readonly time: string | undefined;
  readonly watermark: Watermark | undefined;
  /** Set after a union whose inputs differ in event time: why a stateful step cannot follow until it is named anew. */
  readonly timeConflict: string | undefined;
  /** Set right after a stateful step. It makes that step again, under another name. */
  readonly renamed: ((name: string) => GraphNode) | undefined;

  constructor(parts: Pick<Chain, 'fields'> & Partial<Chain>) {
    Object.assign(this, parts);
    this.fields = parts.fields;
  }

  static from(source: Source, columns: readonly ColumnSpec[], name = DEFAULT_SOURCE): Chain {
    return new Chain({
      fields: fieldsOf(columns),
      node: { kind: 'source', name },
      inputs: [{ name, source, columns }],
    });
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
    const keepsTime = fields.some((field) => field.name === this.time && field.type === 'timestamp');
    const node = chainOf(toList(added), this.node);
    return new Chain({ ...this, fields, node, time: keepsTime ? this.time : undefined, renamed: undefined });
  }

  markRecomputed(fields: readonly Field[]): Chain {
    return this.withInputs(({ recomputed = [] }) => ({ recomputed: [...recomputed, ...namesOf(fields)] }));
  }

  /** Gives the state of the last step a name. */
  named(name: string): Chain {
    checkText('The argument of named', name);
    if (this.renamed) return new Chain({ ...this, node: this.renamed(name) });
    throw new MillraceError(
      'INVALID_OPTION',
      `named(${quote(name)}) names the state of the step before it, and that step has none. Put it right after a step such as dropDuplicates or join.`,
    );
  }

  withEventTime(column: string, where = 'withEventTime'): Chain {
    const type = typeName(fieldNamed(this.fields, column, where));
    if (type === 'timestamp')
      return new Chain({ ...this, time: column, timeConflict: undefined }).withInputs(({ time, recomputed }) =>
        time === undefined ? { time: column, keepsOrder: recomputed?.includes(column) } : {},
      );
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
        'A stream has one watermark, which holds for all later steps. To apply it to another column, use withEventTime.',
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
    this.refuseTimeConflict();
    const { time } = this;
    const watermark = time === undefined ? undefined : this.watermark;
    const before = this.rejectNullTimes().withInputs((input) => ({ key: input.key ?? namesOf(key) }));
    const add = (given: string | undefined): Chain => {
      const [first, ...others] = toList(create({ name: given, key, time, watermark }));
      const { state, hasInitialState = false } = others.at(-1) ?? first;
      const keyedStep: KeyedStep = {
        name: (state as StateSpec).name,
        fields: this.fields,
        key: namesOf(isByWholeRow((state as StateSpec).layout) ? dataFields(this.fields) : key),
        hasInitialState,
      };
      return before.add([{ ...first, keyedStep }, ...others], fields);
    };
    return new Chain({ ...add(name), renamed: (other) => add(other).node });
  }

  /** The event-time column and the watermark, for a step that cannot do without them. */
  requireWatermark(what: string, otherwise = ''): { time: string; watermark: Watermark } {
    this.refuseTimeConflict();
    const { time, watermark } = this;
    if (time !== undefined && watermark) return { time, watermark };
    const remedy = watermark
      ? 'Its column is gone by this step: name another with withEventTime'
      : 'Add withWatermark(column, delay) before it';
    throw new MillraceError('INVALID_OPTION', `${what} needs a watermark. ${remedy}${otherwise}.`);
  }

  requireTime(what: string): string {
    this.refuseTimeConflict();
    if (this.time !== undefined) return this.time;
    throw new MillraceError(
      'INVALID_OPTION',
      `${what} needs an event time. Name its column with withEventTime or withWatermark (--time).`,
    );
  }

  rejectNullTimes(): Chain {
    const { time } = this;
    return time !== undefined && fieldNamed(this.fields, time, 'time').nullable ? this.add(requireTime(time)) : this;
  }

  /** Changes what is known of each source, unless it has gone into a join. */
  withInputs(change: (input: ChainInput) => Partial<ChainInput>): Chain {
    return new Chain({
      ...this,
      inputs: this.inputs.map((input) => (input.isJoined ? input : { ...input, ...change(input) })),
    });
  }

  private refuseTimeConflict(): void {
    if (this.timeConflict !== undefined) throw new MillraceError('INVALID_OPTION', this.timeConflict);
  }
}
