import { ByteReader, ByteWriter } from '../base/bytes.js';
import { MillraceError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { readValue, writeValue } from '../columns/plain-data.js';
import { NEVER } from './clocks.js';
import { checkState } from './group-state.js';

/** Like all state, it takes plain data and gives back copies. */
export interface ValueState<T> {
  readonly exists: boolean;
  get(): T | undefined;
  update(value: T): void;
  remove(): void;
  /** The same as `remove`, under the name that lists and maps have for it. */
  clear(): void;
}

/** A TTL counts for each item by itself. */
export interface ListState<T> {
  readonly exists: boolean;
  get(): T[];
  append(item: T): void;
  update(items: Iterable<T>): void;
  clear(): void;
}

/** Keys are compared by value. A TTL counts for each entry by itself. */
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

const VARIABLE_KINDS = ['value', 'list', 'map', 'initial'] as const;
export type VariableKind = (typeof VARIABLE_KINDS)[number];

const scratch = new ByteWriter();

// Values are kept as their bytes in a string, which is immutable and can be a key of a Map.
function encode(value: unknown): string {
  scratch.length = 0;
  writeValue(scratch, value);
  return scratch.data.toString('latin1', 0, scratch.length);
}

function decode<T>(bytes: string): T {
  return readValue(new ByteReader(Buffer.from(bytes, 'latin1'))) as T;
}

/** The key of a value state's one entry. */
const ONLY = '=';

interface Entry {
  readonly value: string;
  readonly expires: number;
}

/** One named piece of a key's state. All three kinds are entries with an expiry, unpacked only when they are used. */
export class Variable {
  kind: VariableKind;
  /** No entry expires before this. */
  expires: number;
  private packed: Buffer | undefined;
  private readonly unpacked = new Map<string | number, Entry>();
  private appended = 0;

  constructor(kind: VariableKind, expires = NEVER, packed?: Buffer) {
    this.kind = kind;
    this.expires = expires;
    this.packed = packed;
  }

  static read(record: ByteReader): Variable {
    const [kind, expires] = [VARIABLE_KINDS[record.byte()], record.float64()];
    return new Variable(kind, expires, Buffer.from(record.data.subarray(record.skip(record.varint()), record.at)));
  }

  get isEmpty(): boolean {
    return this.packed === undefined && this.unpacked.size === 0;
  }

  get entries(): Map<string | number, Entry> {
    const input = this.packed && new ByteReader(this.packed);
    this.packed = undefined;
    while (input && input.at < input.end) {
      const text = (): string => input.data.toString('latin1', input.skip(input.varint()), input.at);
      this.unpacked.set(text() || this.appended++, { value: text(), expires: input.float64() });
    }
    return this.unpacked;
  }

  /** A list's item has no `key`, and goes at the end. */
  put(key: string | undefined, value: unknown, expires: number): void {
    this.entries.set(key ?? this.appended++, { value: encode(value), expires });
    this.expires = Math.min(this.expires, expires);
  }

  purge(now: number): void {
    if (now < this.expires) return;
    this.expires = NEVER;
    for (const [key, { expires }] of this.entries) {
      if (expires <= now) this.unpacked.delete(key);
      else this.expires = Math.min(this.expires, expires);
    }
  }

  write(record: ByteWriter): void {
    scratch.length = 0;
    if (this.packed) scratch.bytes(this.packed);
    else this.expires = NEVER;
    for (const [key, { value, expires }] of this.unpacked) {
      for (const text of [typeof key === 'string' ? key : '', value]) {
        scratch.varint(text.length);
        scratch.reserve(text.length);
        scratch.length += scratch.data.write(text, scratch.length, 'latin1');
      }
      scratch.float64(expires);
      this.expires = Math.min(this.expires, expires);
    }
    record.byte(VARIABLE_KINDS.indexOf(this.kind));
    record.float64(this.expires);
    record.varint(scratch.length);
    record.copy(scratch.view, 0, scratch.length);
  }

  values<T>(): T[] {
    return Array.from(this.entries.values(), (entry) => decode(entry.value));
  }

  describe(): unknown {
    if (this.kind === 'map') return new Map(mapState(this, NEVER).entries());
    return this.kind === 'list' ? this.values() : this.values()[0];
  }

  /** Initial state learns its kind from its first use. Any other state keeps the one that it has. */
  become(kind: VariableKind, name: string, expires: number): void {
    const initial = this.kind === 'initial' ? this.values()[0] : undefined;
    const fits =
      this.kind === 'initial' ? kind === 'value' || initial instanceof (kind === 'list' ? Array : Map) : this.isEmpty;
    if (!fits)
      throw new MillraceError(
        'INVALID_STATE',
        `The state ${quote(name)} was not stored as a ${kind}. Use another name for this one.`,
      );
    this.kind = kind;
    if (initial === undefined) return;
    this.unpacked.clear();
    if (kind === 'map')
      for (const [key, value] of initial as Map<unknown, unknown>) mapState(this, expires).set(key, value);
    else if (kind === 'list') listState(this, expires).update(initial as unknown[]);
    else this.put(ONLY, initial, expires);
  }
}

export function valueState<T>(variable: Variable, expires: number): ValueState<T> {
  const clear = (): void => variable.entries.clear();
  return {
    get exists() {
      return !variable.isEmpty;
    },
    get: () => variable.values<T>()[0],
    update(value) {
      checkState(value);
      variable.put(ONLY, value, expires);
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
    get: () => variable.values(),
    append: (item) => variable.put(undefined, item, expires),
    update(items) {
      variable.entries.clear();
      for (const item of items) variable.put(undefined, item, expires);
    },
    clear: () => variable.entries.clear(),
  };
}

export function mapState<K, V>(variable: Variable, expires: number): MapState<K, V> {
  const { entries } = variable;
  const keyOf = (key: K): string => encode(key === 0 ? 0 : key);
  const keys = (): K[] => Array.from(entries.keys(), (key) => decode(key as string));
  return {
    get exists() {
      return entries.size > 0;
    },
    get size() {
      return entries.size;
    },
    get(key) {
      const entry = entries.get(keyOf(key));
      return entry && decode<V>(entry.value);
    },
    has: (key) => entries.has(keyOf(key)),
    set: (key, value) => variable.put(keyOf(key), value, expires),
    delete: (key) => void entries.delete(keyOf(key)),
    keys,
    values: () => variable.values(),
    entries: () => Array.from(entries, ([key, entry]) => [decode<K>(key as string), decode<V>(entry.value)]),
    clear: () => entries.clear(),
  };
}
