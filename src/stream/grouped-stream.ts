import { MillraceError } from '../base/errors.js';
import { checkChoice, checkCount, checkFunction, checkOptions, invalidOption } from '../base/options.js';
import type { Field } from '../columns/batch.js';
import { fieldsOf, type Row, type Schema, specsOf } from '../columns/schema.js';
import { ON_ERROR } from '../operators/failure.js';
import { CLOCKS, type Clock } from '../operators/keyed.js';
import { type GroupFunction, type GroupState, GroupStateProcessor } from '../operators/state-functions/group-state.js';
import { stateFunction } from '../operators/state-functions/state-function.js';
import type { StateFunctionOptions } from '../operators/state-functions/state-kernel.js';
import { type Processor, type StateContext, TransformProcessor } from '../operators/state-functions/transform.js';
import { type Aggregate, nameAggregate } from '../operators/windows/aggregates.js';
import { fixedWindows } from '../operators/windows/fixed.js';
import { sessionWindows } from '../operators/windows/sessions.js';
import { type Window, windowFields } from '../operators/windows/window.js';
import type { Chain } from './chain.js';
import type { Stream } from './stream.js';
import type { AggregateOf, Exactly, KeyOf, Name, WindowSchema } from './types.js';

export interface StateOptions<O extends Schema, Key, State> {
  /** Turns on timeouts, timers and TTL. `'event'` needs a watermark. */
  readonly clock?: Clock;
  /** The schema of the returned rows: by default the input's. */
  readonly output?: O;
  /** Holds rows until the watermark passes them, and then gives rows and timers in order of event time. */
  readonly ordered?: boolean;
  /** Stored in the operator's first batch. */
  readonly initialState?: Iterable<readonly [Key, State]>;
  /** Raise it when the shape of the state changes. State that was stored without one has version 0. */
  readonly stateVersion?: number;
  /** Called once for each key whose state has an older version, before any rows. It returns the new state. */
  migrate?(old: unknown, fromVersion: number): State;
  /** `'reject'` undoes a call that throws, and sets its rows aside. By default the query fails. */
  readonly onError?: 'fail' | 'reject';
  /** Names the state in the checkpoint: by default after the step and its key. */
  readonly name?: string;
}

export interface WindowedStream<In, S extends Schema, Key extends Name<S>> {
  /** With `emit: 'final'`, the default, a window gives one row when the watermark reaches its end. */
  aggregate<const Aggregates extends Record<string, AggregateOf<S>>>(
    aggregates: Aggregates,
    options?: { readonly emit?: 'final' | 'updates'; readonly name?: string },
  ): Stream<In, WindowSchema<S, Key, Aggregates>>;
}

export class GroupedStream<In, S extends Schema, Columns extends readonly Name<S>[]> {
  private readonly chain: Chain;
  private readonly key: readonly Field[];
  private readonly resume: <O extends Schema>(chain: Chain) => Stream<In, O>;

  /** @internal */
  constructor(chain: Chain, key: readonly Field[], resume: <O extends Schema>(chain: Chain) => Stream<In, O>) {
    this.chain = chain;
    this.key = key;
    this.resume = resume;
  }

  /** Calls `fn` once for each key of a batch, with that key's rows and its state. It returns any number of rows. */
  flatMapGroupsWithState<State, O extends Schema = S, R extends Row<O> = Row<O>>(
    fn: (key: KeyOf<S, Columns>, rows: Row<S>[], state: GroupState<State>) => Iterable<Exactly<R, O>>,
    options: StateOptions<O, KeyOf<S, Columns>, State> = {},
  ): Stream<In, O> {
    checkFunction('The first argument of flatMapGroupsWithState', fn);
    return this.withState(
      'flatMapGroupsWithState',
      options,
      (moment) => new GroupStateProcessor(fn as GroupFunction, false, moment),
    );
  }

  /** The same, with one row from each call. */
  mapGroupsWithState<State, O extends Schema = S, R extends Row<O> = Row<O>>(
    fn: (key: KeyOf<S, Columns>, rows: Row<S>[], state: GroupState<State>) => Exactly<R, O>,
    options: StateOptions<O, KeyOf<S, Columns>, State> = {},
  ): Stream<In, O> {
    checkFunction('The first argument of mapGroupsWithState', fn);
    return this.withState(
      'mapGroupsWithState',
      options,
      (moment) => new GroupStateProcessor(fn as GroupFunction, true, moment),
    );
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
    return this.withState(
      'transformWithState',
      options,
      (moment) => new TransformProcessor(processor as Processor, moment),
    );
  }

  /** Takes `tumbling(size)`, `sliding(size, every)` or `session(gap)`. */
  window(window: Window): WindowedStream<In, S, Columns[number]> {
    if (window?.kind !== 'fixed' && window?.kind !== 'session')
      throw invalidOption('The argument of window', window, "a window such as tumbling('1m')");
    return { aggregate: (aggregates, options = {}) => this.resume(this.aggregate(window, aggregates, options)) };
  }

  private aggregate(
    window: Window,
    given: Record<string, Aggregate>,
    options: { emit?: string; name?: string },
  ): Chain {
    const { chain, key } = this;
    checkOptions('aggregate', options, ['emit', 'name']);
    const emit = checkChoice('emit', options.emit, ['final', 'updates']) ?? 'final';
    const time = chain.requireTime('A window');
    if (window.kind === 'session' && emit === 'updates') {
      throw new MillraceError(
        'INVALID_OPTION',
        "Sessions cannot have emit: 'updates', since two that were emitted may later become one. Leave it out.",
      );
    }
    if (emit === 'final')
      chain.requireWatermark(
        'A window that emits its final row',
        window.kind === 'fixed' ? ", or use emit: 'updates'" : '',
      );
    const aggregates = Object.entries(given ?? {}).map(([name, aggregate]) =>
      nameAggregate(name, aggregate, chain.fields),
    );
    const output = windowFields(key, aggregates);
    return chain
      .addKeyed(
        key,
        options.name,
        (keyed) => {
          const aggregation = { ...keyed, time, aggregates, output, emit };
          return window.kind === 'fixed'
            ? fixedWindows(aggregation, window.size, window.every)
            : sessionWindows(aggregation, window.gap);
        },
        output,
      )
      .withEventTime('windowStart');
  }

  private withState<O extends Schema>(
    step: string,
    options: StateOptions<O, unknown, unknown>,
    createProcessor: StateFunctionOptions['createProcessor'],
  ): Stream<In, O> {
    const { chain, key } = this;
    checkOptions(step, options, [
      'clock',
      'output',
      'ordered',
      'initialState',
      'stateVersion',
      'migrate',
      'onError',
      'name',
    ]);
    const clock = checkChoice('clock', options.clock, CLOCKS);
    const onError = checkChoice('onError', options.onError, ON_ERROR) ?? 'fail';
    const output = options.output === undefined ? chain.fields : fieldsOf(specsOf(options.output));
    const { initialState = [], stateVersion, migrate } = options;
    checkCount('stateVersion', stateVersion, 0);
    if (migrate !== undefined) checkFunction('migrate', migrate);
    if (migrate && stateVersion === undefined)
      throw invalidOption('With migrate, stateVersion', stateVersion, 'a number');
    if (!(Symbol.iterator in Object(initialState)))
      throw invalidOption('initialState', initialState, 'a list of [key, state] pairs');
    if (clock === 'event') chain.requireWatermark(`${step} on the event clock`);
    if (options.ordered) chain.requireTime(`An ordered ${step}`);
    return this.resume(
      chain.addKeyed(
        key,
        options.name,
        (keyed) =>
          stateFunction(
            {
              ...keyed,
              step,
              output,
              clock,
              onError,
              stateVersion,
              migrate,
              createProcessor,
              ordered: Boolean(options.ordered && keyed.watermark),
            },
            [...initialState],
          ),
        output,
      ),
    );
  }
}
