import { checkFunction, checkOptions } from '../base/options.js';
import type { Field } from '../columns/batch.js';
import { fieldsOf, type Row, type Schema, specsOf } from '../columns/schema.js';
import type { GroupState } from '../operators/group-state.js';
import { type StateFunction, stateFunction } from '../operators/state-function.js';
import type { Chain } from './chain.js';
import type { Stream } from './stream.js';
import type { Exactly } from './types.js';

export interface StateOptions<O extends Schema> {
  /** The schema of the returned rows: by default the input's. */
  readonly output?: O;
  /** Names the state in the checkpoint: by default after the step and its key. */
  readonly name?: string;
}

export class GroupedStream<In, S extends Schema, Key> {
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
    fn: (key: Key, rows: Row<S>[], state: GroupState<State>) => Iterable<Exactly<R, O>>,
    options: StateOptions<O> = {},
  ): Stream<In, O> {
    return this.withState('flatMapGroupsWithState', fn, options);
  }

  /** The same, with one row from each call. */
  mapGroupsWithState<State, O extends Schema = S, R extends Row<O> = Row<O>>(
    fn: (key: Key, rows: Row<S>[], state: GroupState<State>) => Exactly<R, O>,
    options: StateOptions<O> = {},
  ): Stream<In, O> {
    return this.withState('mapGroupsWithState', fn, options);
  }

  private withState<O extends Schema>(
    step: StateFunction['step'],
    fn: unknown,
    options: StateOptions<O>,
  ): Stream<In, O> {
    checkFunction(`The first argument of ${step}`, fn);
    checkOptions(step, options, ['output', 'name']);
    const output = options.output === undefined ? this.chain.fields : fieldsOf(specsOf(options.output));
    const call = fn as StateFunction['call'];
    return this.resume(
      this.chain.keyed(this.key, options.name, (keyed) => stateFunction({ ...keyed, step, output, call }), output),
    );
  }
}
