import type { Duration } from '../base/duration.js';
import { checkFunction, invalidOption } from '../base/options.js';
import type { Field } from '../columns/batch.js';
import type { AnyRow } from '../columns/row-reader.js';
import { type ColumnSpec, type ColumnType, fieldsOf, type Row, type Schema, specsOf } from '../columns/schema.js';
import type { Operator } from '../contracts/operator.js';
import type { Sink } from '../contracts/sink.js';
import type { Source } from '../contracts/source.js';
import { chainOf } from '../engine/graph.js';
import { dropDuplicates, dropDuplicatesWithinWatermark } from '../operators/dedup/deduplicate.js';
import { type GroupFunction, type GroupState, GroupStateProcessor } from '../operators/state-functions/group-state.js';
import type { CreateProcessor } from '../operators/state-functions/keyed-processor.js';
import { type StateContext, TransformProcessor, type UserProcessor } from '../operators/state-functions/transform.js';
import { filter, flatMap, map, mapBatch, select, withColumns } from '../operators/stateless.js';
import type { Window } from '../operators/windows/window.js';
import { Chain, type WatermarkOptions } from './chain.js';
import { addDeduplicate, addDropUnchanged, type DeduplicateOptions, type DropUnchangedOptions } from './dedup-steps.js';
import { addStateFunction, addWindow, type StateOptions } from './grouped-steps.js';
import { Job, type Launch, planQuery, type WriteOptions } from './job.js';
import { type RowStepOptions, rowFunction, schemaAndOptions } from './row-steps.js';
import type { AggregateOf, Exactly, KeyOf, Merged, Name, TimestampName, WindowSchema } from './types.js';

interface StreamInput {
  readonly source: Source;
  readonly columns: readonly ColumnSpec[];
  readonly launch: Launch;
}

export function streamFrom<S extends Schema>(source: Source, schema: S, launch: Launch): Stream<Row<S>, S> {
  if (source?.kind !== 'source')
    throw invalidOption('The first argument of readStream', source, "a source such as fromFiles('readings')");
  const columns = specsOf(schema);
  return new Stream({ source, columns, launch }, new Chain({ fields: fieldsOf(columns) }));
}

/** A stream of rows of schema `S`, made from source rows `In`. Each step returns a new stream. */
export class Stream<In, S extends Schema> {
  /** @internal */
  constructor(
    private readonly input: StreamInput,
    private readonly chain: Chain,
  ) {}

  filter(keep: (row: Row<S>) => unknown, options?: RowStepOptions): Stream<In, S> {
    return this.next(this.chain.add(filter(rowFunction('filter', keep, options))));
  }

  /** Replaces each row. Without a `schema`, the columns stay as they are. */
  map<R extends Row<S>>(transform: (row: Row<S>) => Exactly<R, S>, options: RowStepOptions): Stream<In, S>;
  map<R extends Row<O>, O extends Schema = S>(
    transform: (row: Row<S>) => Exactly<R, O>,
    schema?: O,
    options?: RowStepOptions,
  ): Stream<In, O>;
  map(transform: unknown, second?: Schema | RowStepOptions, third?: RowStepOptions): unknown {
    const [schema, options] = schemaAndOptions(second, third);
    const call = rowFunction('map', transform, options);
    return this.step(schema, (fields) => map(fields, call));
  }

  flatMap<R extends Row<S>>(
    transform: (row: Row<S>) => Iterable<Exactly<R, S>>,
    options: RowStepOptions,
  ): Stream<In, S>;
  flatMap<R extends Row<O>, O extends Schema = S>(
    transform: (row: Row<S>) => Iterable<Exactly<R, O>>,
    schema?: O,
    options?: RowStepOptions,
  ): Stream<In, O>;
  flatMap(transform: unknown, second?: Schema | RowStepOptions, third?: RowStepOptions): unknown {
    const [schema, options] = schemaAndOptions(second, third);
    const call = rowFunction('flatMap', transform, options);
    return this.step(schema, (fields) => flatMap(fields, call));
  }

  /** Calls `transform` with all rows of a batch, and awaits it. It is not called for a batch without rows. */
  mapBatch<R extends Row<O>, O extends Schema = S>(
    transform: (rows: Row<S>[]) => Iterable<Exactly<R, O>> | Promise<Iterable<Exactly<R, O>>>,
    schema?: O,
  ): Stream<In, O> {
    checkFunction('The first argument of mapBatch', transform);
    return this.step(schema, (fields) => mapBatch(fields, transform as (rows: AnyRow[]) => unknown));
  }

  /** Adds the columns of `schema`, or replaces those of the same name. `compute` returns just these. */
  withColumns<Added extends Schema, R extends Row<Added>>(
    schema: Added,
    compute: (row: Row<S>) => Exactly<R, Added>,
    options?: RowStepOptions,
  ): Stream<In, Merged<S, Added>> {
    const call = rowFunction('withColumns', compute, options);
    const added = fieldsOf(specsOf(schema));
    const fields = [...new Map([...this.chain.fields, ...added].map((field) => [field.name, field])).values()];
    return this.next(this.chain.markRecomputed(added).add(withColumns(fields, added, call), fields));
  }

  select<Column extends Name<S>>(...columns: [Column, ...Column[]]): Stream<In, Pick<S, Column>> {
    if (columns.length === 0) throw invalidOption('The arguments of select', columns, 'at least one column');
    const fields = this.chain.fieldsNamed(columns, 'select');
    return this.next(this.chain.add(select(fields), fields));
  }

  /** Later stateful steps see each key's rows sorted by this column. Ties keep their order in the source. */
  withEventTime(column: TimestampName<S>): Stream<In, S> {
    return this.next(this.chain.withEventTime(column));
  }

  /** Sets the event time and a watermark: the newest time of earlier batches, less `delay`. Rows behind it are late. */
  withWatermark(column: TimestampName<S>, delay: Duration, options: WatermarkOptions = {}): Stream<In, S> {
    return this.next(this.chain.withWatermark(column, delay, options));
  }

  /** Keeps a row when a value differs from that of its key's last kept row, in this batch or any earlier one. */
  dropUnchanged(options: DropUnchangedOptions<Name<S>>): Stream<In, S> {
    return this.next(addDropUnchanged(this.chain, options));
  }

  /** As in Spark, keeps the first row to arrive for each key. With no columns, the key is the whole row. */
  dropDuplicates(...columns: Name<S>[]): Stream<In, S> {
    return this.next(this.chain.addKeyed(this.chain.fieldsNamed(columns, 'dropDuplicates'), undefined, dropDuplicates));
  }

  /** Like `dropDuplicates`, but a key is forgotten once the watermark is its own delay past the key's row. */
  dropDuplicatesWithinWatermark(...columns: Name<S>[]): Stream<In, S> {
    const { delay } = this.chain.requireWatermark('dropDuplicatesWithinWatermark').watermark;
    const key = this.chain.fieldsNamed(columns, 'dropDuplicatesWithinWatermark');
    return this.next(this.chain.addKeyed(key, undefined, (keyed) => dropDuplicatesWithinWatermark(keyed, delay)));
  }

  /** Drops a row whose key was seen `within` some time before it. */
  deduplicate<Flag extends string = never>(
    options: DeduplicateOptions<Name<S>, Flag> = {},
  ): Stream<In, [Flag] extends [never] ? S : Merged<S, Record<Flag, ColumnType<boolean, 'boolean'>>>> {
    return this.next(addDeduplicate(this.chain, options));
  }

  groupByKey<const Columns extends readonly Name<S>[]>(...columns: Columns): GroupedStream<In, S, Columns> {
    return new GroupedStream(this.input, this.chain, this.chain.fieldsNamed(columns, 'groupByKey'));
  }

  writeStream(sinks: Sink<Row<S>> | readonly Sink<Row<S>>[], options: WriteOptions = {}): Job<In, Row<S>> {
    const { source, columns, launch } = this.input;
    const { operators, firstKey = [], firstTime: time, recomputed } = this.chain;
    const key = firstKey.filter((name) => columns.some((column) => column.name === name));
    const schema = {
      kind: 'declared' as const,
      columns,
      key,
      time,
      keepsOrder: time !== undefined && recomputed.includes(time),
    };
    const plan = planQuery({ source, schema, graphFor: () => chainOf(operators) }, sinks, options);
    for (const sink of plan.sinks) sink.check?.(this.chain.fields);
    return new Job(plan, launch);
  }

  private step<O extends Schema>(
    schema: Schema | undefined,
    make: (fields: readonly Field[]) => Operator,
  ): Stream<In, O> {
    const fields = schema === undefined ? this.chain.fields : fieldsOf(specsOf(schema));
    return this.next(this.chain.add(make(fields), fields));
  }

  private next<O extends Schema>(chain: Chain): Stream<In, O> {
    return new Stream(this.input, chain);
  }
}

export interface WindowedStream<In, S extends Schema, Key extends Name<S>> {
  /** With `emit: 'final'`, the default, a window gives one row when the watermark reaches its end. */
  aggregate<const Aggregates extends Record<string, AggregateOf<S>>>(
    aggregates: Aggregates,
    options?: { readonly emit?: 'final' | 'updates'; readonly name?: string },
  ): Stream<In, WindowSchema<S, Key, Aggregates>>;
}

// GroupedStream shares this file with Stream, since the methods of each return the other.
export class GroupedStream<In, S extends Schema, Columns extends readonly Name<S>[]> {
  /** @internal */
  constructor(
    private readonly input: StreamInput,
    private readonly chain: Chain,
    private readonly key: readonly Field[],
  ) {}

  /** Calls `fn` once for each key of a batch, with that key's rows and its state. It returns any number of rows. */
  flatMapGroupsWithState<State, O extends Schema = S, R extends Row<O> = Row<O>>(
    fn: (key: KeyOf<S, Columns>, rows: Row<S>[], state: GroupState<State>) => Iterable<Exactly<R, O>>,
    options: StateOptions<O, KeyOf<S, Columns>, State> = {},
  ): Stream<In, O> {
    return this.withGroupFunction('flatMapGroupsWithState', fn, options);
  }

  /** Like `flatMapGroupsWithState`, but each call returns one row. */
  mapGroupsWithState<State, O extends Schema = S, R extends Row<O> = Row<O>>(
    fn: (key: KeyOf<S, Columns>, rows: Row<S>[], state: GroupState<State>) => Exactly<R, O>,
    options: StateOptions<O, KeyOf<S, Columns>, State> = {},
  ): Stream<In, O> {
    return this.withGroupFunction('mapGroupsWithState', fn, options);
  }

  /** Gives each key named values, lists and maps, and any number of timers. */
  transformWithState<O extends Schema = S, R extends Row<O> = Row<O>, T extends Row<O> = Row<O>>(
    processor: {
      onRows(key: KeyOf<S, Columns>, rows: Row<S>[], context: StateContext): Iterable<Exactly<R, O>> | void;
      onTimer?(key: KeyOf<S, Columns>, at: number, context: StateContext): Iterable<Exactly<T, O>> | void;
    },
    options: StateOptions<O, KeyOf<S, Columns>, Record<string, unknown>> = {},
  ): Stream<In, O> {
    checkFunction('The onRows of transformWithState', processor?.onRows);
    if (processor.onTimer !== undefined) checkFunction('The onTimer of transformWithState', processor.onTimer);
    const create: CreateProcessor = (current) => new TransformProcessor(processor as UserProcessor, current);
    return new Stream(this.input, addStateFunction(this.chain, this.key, 'transformWithState', options, create));
  }

  /** Takes `tumbling(size)`, `sliding(size, every)` or `session(gap)`. */
  window(window: Window): WindowedStream<In, S, Columns[number]> {
    if (window?.kind !== 'fixed' && window?.kind !== 'session')
      throw invalidOption('The argument of window', window, "a window such as tumbling('1m')");
    return {
      aggregate: (aggregates, options = {}) =>
        new Stream(this.input, addWindow(this.chain, this.key, window, aggregates, options)),
    };
  }

  private withGroupFunction<O extends Schema>(
    step: 'flatMapGroupsWithState' | 'mapGroupsWithState',
    fn: unknown,
    options: StateOptions<O, unknown, unknown>,
  ): Stream<In, O> {
    checkFunction(`The first argument of ${step}`, fn);
    const create: CreateProcessor = (current) =>
      new GroupStateProcessor(fn as GroupFunction, step === 'mapGroupsWithState', current);
    return new Stream(this.input, addStateFunction(this.chain, this.key, step, options, create));
  }
}
