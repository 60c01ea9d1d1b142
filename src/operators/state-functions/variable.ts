import { ByteReader, ByteWriter } from '../../base/bytes.js';
import { MinHeap } from '../../base/min-heap.js';
import { NEVER } from '../../base/time.js';
import { readValue, writeValue } from '../../columns/plain-data.js';

// A record stores a kind as its index here.
const VARIABLE_KINDS = ['value', 'list', 'map', 'initial'] as const;
export type VariableKind = (typeof VARIABLE_KINDS)[number];

/** What the variables of a key share during a call. */
export interface Scope {
  /** Entries that expire by this time are gone. */
  now: number;
  /** The steps that undo the call's changes, to be run last first. */
  readonly undo: (() => void)[];
}

const scratch = new ByteWriter();

// Values are kept as their bytes in a string, which is immutable and can be a key of a Map.
export function encode(value: unknown): string {
  scratch.length = 0;
  writeValue(scratch, value);
  return scratch.data.toString('latin1', 0, scratch.length);
}

export function decode<T>(bytes: string): T {
  return readValue(new ByteReader(Buffer.from(bytes, 'latin1'))) as T;
}

interface Entry {
  readonly value: string;
  readonly expires: number;
}

/** A map's key is its encoded bytes, and a list's items are numbered. */
type Key = string | number;

/** One named value, list or map of a key. Each is a set of entries with an expiry, unpacked only when it is used. */
export class Variable {
  private unpacked = new Map<Key, Entry>();
  /** The keys of `unpacked` by expiry. Built only once an entry has expired. */
  private expiries: MinHeap<Key> | undefined;
  private appended = 0;

  constructor(
    private readonly scope: Scope,
    public kind: VariableKind,
    /** No entry expires before this. */
    public expires = NEVER,
    private packed?: Buffer,
  ) {}

  static read(scope: Scope, record: ByteReader): Variable {
    const kind = VARIABLE_KINDS[record.byte()];
    const expires = record.float64();
    return new Variable(
      scope,
      kind,
      expires,
      Buffer.from(record.data.subarray(record.skip(record.varint()), record.at)),
    );
  }

  get isEmpty(): boolean {
    return this.packed && this.scope.now < this.expires ? false : this.live().size === 0;
  }

  /** Removes the expired entries, and returns the others. */
  live(): ReadonlyMap<Key, Entry> {
    const entries = this.entries();
    const { now } = this.scope;
    if (now < this.expires) return entries;
    const expiries = this.expiries ?? this.indexExpiries();
    while (expiries.earliest <= now && expiries.earliest < NEVER) {
      const key = expiries.pop();
      // The entry may have been written again since, with a later expiry.
      if ((entries.get(key)?.expires ?? NEVER) <= now) entries.delete(key);
    }
    this.expires = expiries.earliest;
    return entries;
  }

  get(key: string): string | undefined {
    const entry = this.entries().get(key);
    return entry && entry.expires > this.scope.now ? entry.value : undefined;
  }

  /** Without a `key`, the value is appended. */
  put(key: string | undefined, value: unknown, expires: number): void {
    const entries = this.entries();
    this.change(entries, key ?? this.appended++, { value: encode(value), expires });
  }

  delete(key: string): void {
    this.change(this.entries(), key, undefined);
  }

  clear(kind = this.kind): void {
    const before = { unpacked: this.entries(), kind: this.kind, expires: this.expires, expiries: undefined };
    this.scope.undo.push(() => Object.assign(this, before));
    this.unpacked = new Map();
    this.expiries = undefined;
    this.kind = kind;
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

  private change(entries: Map<Key, Entry>, key: Key, entry: Entry | undefined): void {
    const set = (to: Entry | undefined): void => {
      if (to) entries.set(key, to);
      else entries.delete(key);
      if (!to || to.expires === NEVER) return;
      this.expires = Math.min(this.expires, to.expires);
      this.expiries?.push(to.expires, key);
    };
    const before = entries.get(key);
    this.scope.undo.push(() => set(before));
    // An expired key that is written again goes to the end, whether or not `live` has removed it yet.
    if (before && before.expires <= this.scope.now) entries.delete(key);
    set(entry);
  }

  private indexExpiries(): MinHeap<Key> {
    this.expiries = new MinHeap();
    for (const [key, { expires }] of this.unpacked) if (expires < NEVER) this.expiries.push(expires, key);
    return this.expiries;
  }

  private entries(): Map<Key, Entry> {
    const input = this.packed && new ByteReader(this.packed);
    this.packed = undefined;
    while (input && input.at < input.end) {
      const text = (): string => input.data.toString('latin1', input.skip(input.varint()), input.at);
      this.unpacked.set(text() || this.appended++, { value: text(), expires: input.float64() });
    }
    return this.unpacked;
  }
}
