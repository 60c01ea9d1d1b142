import { MillraceError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { NEVER } from '../../base/time.js';
import { checkState } from './group-state.js';
import { decode, encode, type Scope, Variable, type VariableKind } from './variable.js';

/** One value. Like all state, it takes plain data and gives back copies. */
export interface ValueState<T> {
  readonly exists: boolean;
  get(): T | undefined;
  update(value: T): void;
  remove(): void;
  /** The same as `remove`, under the name that lists and maps have for it. */
  clear(): void;
}

/** Each item expires by itself, a TTL after it was written. */
export interface ListState<T> {
  readonly exists: boolean;
  get(): T[];
  append(item: T): void;
  update(items: Iterable<T>): void;
  clear(): void;
}

/** Keys are compared by value, and the order of an object's members counts. Each entry expires by itself. */
export interface MapState<K, V> {
  readonly exists: boolean;
  readonly size: number;
  get(key: K): V | undefined;
  has(key: K): boolean;
  set(key: K, value: V): void;
  delete(key: K): void;
  keys(): K[];
  values(): V[];
  entries(): [K, V][];
  clear(): void;
}

const VALUE_KEY = '=';

function valuesOf<T>(variable: Variable): T[] {
  return Array.from(variable.live().values(), (entry) => decode(entry.value));
}

export function valueState<T>(variable: Variable, expires: number): ValueState<T> {
  const clear = (): void => variable.delete(VALUE_KEY);
  return {
    get exists() {
      return !variable.isEmpty;
    },
    get: () => valuesOf<T>(variable)[0],
    update(value) {
      checkState(value);
      variable.put(VALUE_KEY, value, expires);
    },
    remove: clear,
    clear,
  };
}

export function listState<T>(variable: Variable, expires: number): ListState<T> {
  return {
    get exists() {
      return !variable.isEmpty;
    },
    get: () => valuesOf(variable),
    append: (item) => variable.put(undefined, item, expires),
    update(items) {
      variable.clear();
      for (const item of items) variable.put(undefined, item, expires);
    },
    clear: () => variable.clear(),
  };
}

function keyOf(key: unknown): string {
  return encode(key === 0 ? 0 : key);
}

export function mapState<K, V>(variable: Variable, expires: number): MapState<K, V> {
  return {
    get exists() {
      return !variable.isEmpty;
    },
    get size() {
      return variable.live().size;
    },
    get(key) {
      const value = variable.get(keyOf(key));
      return value === undefined ? undefined : decode<V>(value);
    },
    has: (key) => variable.get(keyOf(key)) !== undefined,
    set: (key, value) => variable.put(keyOf(key), value, expires),
    delete: (key) => variable.delete(keyOf(key)),
    keys: () => Array.from(variable.live().keys(), (key) => decode(key as string)),
    values: () => valuesOf(variable),
    entries: () => Array.from(variable.live(), ([key, entry]) => [decode<K>(key as string), decode<V>(entry.value)]),
    clear: () => variable.clear(),
  };
}

export function describeVariable(variable: Variable): unknown {
  if (variable.kind === 'map') return new Map(mapState(variable, NEVER).entries());
  return variable.kind === 'list' ? valuesOf(variable) : valuesOf(variable)[0];
}

/** Makes a variable of `value`. It takes the expiries of the variable that it replaces, and its kind if `value` fits. */
export function variableOf(scope: Scope, value: unknown, replaced: Variable | undefined): Variable {
  const entries = replaced?.live() ?? new Map<never, never>();
  const expiries = Array.from(entries.values(), ({ expires }) => expires);
  const latest = replaced ? expiries.reduce((a, b) => Math.max(a, b), -NEVER) : NEVER;
  const variable = new Variable(scope, replaced && fits(replaced.kind, value) ? replaced.kind : 'initial');
  if (variable.kind === 'list')
    for (const [i, item] of (value as unknown[]).entries()) variable.put(undefined, item, expiries[i] ?? latest);
  else if (variable.kind === 'map')
    for (const [key, item] of value as Map<unknown, unknown>)
      variable.put(keyOf(key), item, entries.get(keyOf(key))?.expires ?? latest);
  else variable.put(VALUE_KEY, value, latest);
  return variable;
}

function fits(kind: VariableKind, value: unknown): boolean {
  return kind === 'list' ? Array.isArray(value) : kind !== 'map' || value instanceof Map;
}

/** Initial state gets its kind and its TTL at its first use. Any other state can change its kind only while empty. */
export function useAs(variable: Variable, kind: VariableKind, name: string, expires: number): void {
  const initial = variable.kind === 'initial' ? valuesOf(variable)[0] : undefined;
  if (!(initial === undefined ? variable.isEmpty : fits(kind, initial)))
    throw new MillraceError(
      'INVALID_STATE',
      `The state ${quote(name)} was not stored as a ${kind}. Use another name for this one.`,
    );
  variable.clear(kind);
  if (initial === undefined) return;
  if (kind === 'value') valueState(variable, expires).update(initial);
  else if (kind === 'list') listState(variable, expires).update(initial as unknown[]);
  else for (const [key, value] of initial as Map<unknown, unknown>) mapState(variable, expires).set(key, value);
}
