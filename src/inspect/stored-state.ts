import { ByteWriter, viewOf } from '../base/bytes.js';
import { readBlocks } from '../checkpoint/blocks.js';
import type { StateFiles } from '../checkpoint/records.js';
import { deltaNames, loadSnapshot, stateFolder } from '../checkpoint/state-files.js';
import type { Layout, Slot, StateStore } from '../contracts/operator.js';
import { describeEntry, describeTimers } from '../operators/describe.js';
import { eachEntry, INCLUSIVE } from '../state/entries.js';
import { MemoryStore } from '../state/memory-store.js';
import type { History } from './history.js';
import type { KeyTest } from './key-query.js';
import { stateJson } from './values.js';

export interface Held {
  readonly value: unknown;
  readonly timers: readonly number[];
}

/** One key's slot in the stored state, and in a copy. */
type Pair = readonly [stored: Slot, copied: Slot];

export function heldBy(layout: Layout, store: StateStore, slot: Slot): Held | undefined {
  if (!store.read(slot)) return undefined;
  return { value: describeEntry(layout, store, slot).value, timers: describeTimers(layout, store, slot) };
}

/** One operator's state as of a batch, with only the keys that are wanted. The others never leave their block. */
export class StoredState {
  readonly store: MemoryStore;

  /** `onGrowth` may refuse more by throwing. */
  constructor(
    private readonly history: History,
    private readonly name: string,
    private readonly wanted: KeyTest | undefined,
    onGrowth?: () => void,
  ) {
    this.store = new MemoryStore(onGrowth);
  }

  /** As recovery does, it falls back on an older snapshot where one is damaged. */
  async load(batchId: number): Promise<this> {
    const { snapshots, deltas } = this.files;
    const usable = snapshots.filter(([version]) => version <= batchId);
    if (usable.length === 0) this.history.check(batchId + 1);
    else {
      const loader = { clear: () => this.store.clear(), applyFile: (name: string) => this.apply(name) };
      for (const name of deltaNames(deltas, await loadSnapshot(usable, loader), batchId)) await this.apply(name);
    }
    await this.loadMetadata(batchId);
    return this;
  }

  /** Goes on from the batch before. `touching` hears of each key before the batch first changes it. */
  async advance(batchId: number, touching?: (slot: Slot) => void): Promise<void> {
    this.history.check(batchId);
    this.store.endBatch();
    for (const name of deltaNames(this.files.deltas, batchId - 1, batchId)) {
      for await (const block of this.blocksOf(name)) {
        if (touching) for (const slots of await this.touchedBy(block)) slots.forEach((slot) => void touching(slot));
        this.store.apply(block);
      }
    }
    await this.loadMetadata(batchId);
  }

  /**
   * Goes on by a batch that a `copy` has just run too, and gives the keys in which they now differ. It looks only at
   * those that either has changed, so that the cost is that of the batch and not of the state.
   */
  async follow(batchId: number, copy: MemoryStore, layout: Layout): Promise<Pair[]> {
    const { store, wanted } = this;
    const touched = new Set<Slot>();
    await this.advance(batchId, (slot) => touched.add(slot));
    const keys = new ByteWriter();
    const ends: number[] = [];
    const note = (data: Uint8Array, start: number, end: number): void => {
      if (start < 0 || wanted?.(data, start, end) === false) return;
      keys.copy(viewOf(data), start, end);
      ends.push(keys.length);
    };
    for (const block of copy.delta()) eachEntry(block, (_, __, start, end) => note(block, start, end));
    for (const slot of touched) {
      const { data, at, end } = store.key(slot);
      note(data, at, end);
    }
    const bytes = { data: keys.written(), ends: Uint32Array.from(ends) };
    const own = await store.load(bytes);
    const copied = await copy.load(bytes);
    return [...new Map(Array.from(own, (slot, i): Pair => [slot, copied[i]]))].filter(
      ([slot, other]) => stateJson(heldBy(layout, store, slot)) !== stateJson(heldBy(layout, copy, other)),
    );
  }

  /** Gives these keys of a copy the state that was stored. */
  impose(pairs: readonly Pair[], copy: MemoryStore): void {
    const entries = new ByteWriter();
    for (const [slot, other] of pairs) {
      if (this.store.read(slot)) this.store.encodeEntry(entries, slot);
      else copy.remove(other);
    }
    copy.apply(entries.written());
  }

  /** Those of the newest commit, which lists all that is retained. */
  private get files(): StateFiles {
    const stored = this.history.last.operators.find(({ name }) => name === this.name);
    return stored?.files ?? { snapshots: [[-1, null]], deltas: [], backlog: 0 };
  }

  /** Stored times are shown by how far the clock had been set back, which is in the operator's memory. */
  private async loadMetadata(batchId: number): Promise<void> {
    if (!this.history.last.setBack) return;
    const commit = await this.history.commit(batchId);
    this.store.operatorMetadata = commit?.operators.find(({ name }) => name === this.name)?.operatorMetadata;
  }

  private async apply(name: string): Promise<void> {
    for await (const block of this.blocksOf(name)) this.store.apply(block);
    this.store.endBatch();
  }

  private async *blocksOf(name: string): AsyncGenerator<Uint8Array> {
    const { wanted } = this;
    const kept = new ByteWriter();
    for await (const block of readBlocks(this.history.storage, `${stateFolder(this.name)}/${name}`)) {
      const view = viewOf(block);
      kept.length = 0;
      if (wanted) {
        eachEntry(block, (start, end, keyStart, keyEnd) => {
          if (keyStart < 0 || wanted(block, keyStart, keyEnd)) kept.copy(view, start, end);
        });
      }
      yield wanted ? kept.written() : block;
    }
  }

  private async touchedBy(block: Uint8Array): Promise<Uint32Array[]> {
    const view = viewOf(block);
    const keys = new ByteWriter();
    const ends: number[] = [];
    const expired: Promise<Uint32Array>[] = [];
    eachEntry(block, (start, _, keyStart, keyEnd) => {
      if (keyStart < 0)
        return void expired.push(
          this.store.loadDue(view.getFloat64(start + 1, true), (block[start] & INCLUSIVE) !== 0),
        );
      keys.copy(view, keyStart, keyEnd);
      ends.push(keys.length);
    });
    return Promise.all([...expired, this.store.load({ data: keys.written(), ends: Uint32Array.from(ends) })]);
  }
}
