import { join } from 'node:path';
import { MillraceError } from '../base/errors.js';
import { allSettledOrThrow } from '../base/promises.js';
import { listOf, quote, withCommas } from '../base/text.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { mismatch } from '../checkpoint/faults.js';
import type { StoredOperator } from '../checkpoint/records.js';
import type { Environment, Epoch, TaskLease, Warn } from '../contracts/context.js';
import type { StateSpec } from '../contracts/operator.js';
import { MemoryStore } from './memory-store.js';
import { changesOf } from './spec-changes.js';
import type { StoreKind, VersionedStore } from './store.js';
import { folderName, VersionedState } from './versioned-state.js';

/** What one operator has between batches. */
interface OperatorState {
  readonly store: VersionedStore;
  /** The one that it last went by. */
  watermark: number;
  version: number;
}

/** Where a query keeps its working state. */
interface StateStoreOptions extends Pick<Environment, 'disk' | 'stateBytes' | 'compaction'> {
  readonly stateStore: StoreKind;
  readonly checkpoint: string | undefined;
  readonly lease?: TaskLease;
}

const WARNING_SHARE = 0.8;

async function openStore(operator: string, options: StateStoreOptions, onGrowth: () => void): Promise<VersionedStore> {
  if (options.stateStore === 'memory') return new MemoryStore(onGrowth);
  const { DiskStore } = await import('./disk/disk-store.js');
  const cache = await options.disk.openCache(
    options.checkpoint && join(options.checkpoint, 'cache', folderName(operator)),
  );
  try {
    return new DiskStore(cache, options.compaction.hotBytes, onGrowth);
  } catch (error) {
    await cache.close();
    throw error;
  }
}

/** The state of all of a query's operators. It belongs to their names, never to their positions. */
export class QueryState {
  private readonly states = new Map<string | undefined, OperatorState & { spec: StateSpec; state: VersionedState }>();
  private readonly unstored: OperatorState = {
    store: new MemoryStore(),
    watermark: Number.NEGATIVE_INFINITY,
    version: 0,
  };
  private together: TaskLease['states'] = new Set([this]);

  /** After a failure too, it has to be closed. */
  async open(
    specs: readonly StateSpec[],
    checkpoint: Checkpoint,
    options: StateStoreOptions,
    warn: Warn,
  ): Promise<void> {
    const { storage, last, nextBatchId } = checkpoint;
    // Only the holder of a lock may keep a cache beside the checkpoint.
    const own = storage.sharing ? { ...options, checkpoint: undefined } : options;
    this.together = options.lease?.states.add(this) ?? this.together;
    for (const stored of last?.operators ?? []) checkClaimed(stored, specs, storage.locate(''));
    for (const spec of specs) {
      const stored = last?.operators.find(({ name }) => name === spec.name);
      const store = await openStore(spec.name, own, () => this.checkSize(options, warn));
      const state = new VersionedState(store, storage, spec.name, stored?.files, nextBatchId);
      const watermark = stored?.watermark ?? Number.NEGATIVE_INFINITY;
      const version = (stored ?? spec).version ?? 0;
      this.states.set(spec.name, { spec, state, store, watermark, version });
      await state.recover(warn);
      store.operatorMetadata = stored?.operatorMetadata;
    }
  }

  async close(): Promise<void> {
    this.together.delete(this);
    await allSettledOrThrow([...this.states.values()].map(({ state }) => state.close()));
  }

  /** An operator without state gets one that is never stored. */
  of(spec: StateSpec | undefined): OperatorState {
    return this.states.get(spec?.name) ?? this.unstored;
  }

  async snapshotIfDue(epoch: Epoch, fewestDeltas: number): Promise<void> {
    for (const { state } of this.states.values()) await state.snapshotIfDue(epoch, fewestDeltas);
  }

  get liveBytes(): number {
    return [...this.states.values()].reduce((sum, { store }) => sum + store.liveBytes, 0);
  }

  get usedBytes(): number {
    return [...this.states.values()].reduce((sum, { store }) => sum + store.usedBytes, 0);
  }

  /** Returns their size. */
  async writeDeltas(epoch: Epoch): Promise<number> {
    let bytes = 0;
    for (const { state } of this.states.values()) bytes += await state.writeDelta(epoch);
    return bytes;
  }

  /** The operators' part of a commit, after which their state can be read back to `oldestVersion`. */
  retain(oldestVersion: number): StoredOperator[] {
    const stored: StoredOperator[] = [];
    for (const { spec, state, store, watermark } of this.states.values()) {
      const { name, traits, layout, time, version } = spec;
      stored.push({
        name,
        traits,
        layout,
        time,
        version,
        files: state.retain(oldestVersion),
        keys: store.size,
        bytes: store.liveBytes,
        operatorMetadata: store.operatorMetadata,
        watermark: Number.isFinite(watermark) ? watermark : null,
      });
    }
    return stored;
  }

  async cleanUp(): Promise<void> {
    for (const { state } of this.states.values()) await state.cleanUp();
  }

  /** Stops the query before the system would, which ends the process without a word. */
  private checkSize({ stateBytes: mostBytes, stateStore }: StateStoreOptions, warn: Warn): void {
    const states = [...this.states.values()];
    const used = [...this.together].reduce((sum, { usedBytes }) => sum + usedBytes, 0);
    if (used <= WARNING_SHARE * mostBytes) return;
    const { spec, store } = states.reduce((a, b) => (b.store.usedBytes > a.store.usedBytes ? b : a));
    const megabytes = (bytes: number): string => `${withCommas(Math.round(bytes / 2 ** 20))} MB`;
    const size = `State may take ${megabytes(mostBytes)}, a third of this machine's memory, and takes ${megabytes(used)}. Most is that of ${quote(spec.name)}, with ${withCommas(store.size)} keys.`;
    const remedy =
      stateStore === 'memory'
        ? "Keep it on disk, with stateStore: 'disk' (--state-store disk), or have the job forget old keys, by within, a watermark, a timeout or a ttl."
        : 'The keys that one batch uses, releases or migrates have to fit into memory. Lower batchRows (--batch-rows), or give it more.';
    if (used > mostBytes) throw new MillraceError('LIMIT_EXCEEDED', `${size}\n${remedy} Nothing committed is lost.`);
    warn('state-size', `${size} ${remedy}`);
  }
}

function checkClaimed(stored: StateSpec, specs: readonly StateSpec[], location: string): void {
  const spec = specs.find(({ name }) => name === stored.name);
  if (!spec) {
    const difference = `it holds the state of ${quote(stored.name)}, and this job's stateful operators are ${listOf(specs.map(({ name }) => name))}`;
    throw mismatch(location, difference, 'Undo the change, give an operator that was only renamed its old name');
  }
  const differences = changesOf(stored, spec);
  if (differences.length > 0) throw mismatch(location, `${quote(spec.name)} has changed: ${differences.join('; ')}`);
  const was = stored.version ?? 0;
  const is = spec.version ?? 0;
  if (was === is || (was < is && spec.migrates)) return;
  throw mismatch(
    location,
    `the state of ${quote(spec.name)} has stateVersion ${was}, and the job has ${is}`,
    was < is
      ? 'Add migrate(old, fromVersion), which returns the new state'
      : `State is never migrated back: run the job of version ${was}`,
  );
}
