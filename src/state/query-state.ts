import { listOf, quote } from '../base/text.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { mismatch } from '../checkpoint/faults.js';
import type { StoredOperator } from '../checkpoint/records.js';
import type { Epoch, Warn } from '../contracts/context.js';
import type { StateSpec } from '../contracts/operator.js';
import { MemoryStore } from './memory-store.js';
import { VersionedState } from './versioned-state.js';

/** What one operator has between batches. */
export interface OperatorState {
  readonly store: MemoryStore;
  /** The one that it last went by. */
  watermark: number;
}

/** The state of all of a query's operators. It belongs to their names, never to their positions. */
export class QueryState {
  private readonly states = new Map<string | undefined, OperatorState & { spec: StateSpec; state: VersionedState }>();
  private readonly unstored: OperatorState = { store: new MemoryStore(), watermark: Number.NEGATIVE_INFINITY };

  static async open(specs: readonly StateSpec[], checkpoint: Checkpoint, warn: Warn): Promise<QueryState> {
    const { storage, last, nextBatchId } = checkpoint;
    for (const stored of last?.operators ?? []) checkClaimed(stored, specs, storage.locate(''));
    const opened = new QueryState();
    for (const spec of specs) {
      const stored = last?.operators.find(({ name }) => name === spec.name);
      const state = new VersionedState(storage, spec.name, stored?.files, nextBatchId);
      await state.recover(warn);
      state.store.memory = stored?.memory;
      opened.states.set(spec.name, {
        spec,
        state,
        store: state.store,
        watermark: stored?.watermark ?? Number.NEGATIVE_INFINITY,
      });
    }
    return opened;
  }

  /** An operator without state gets one that is never stored. */
  of(spec: StateSpec | undefined): OperatorState {
    return this.states.get(spec?.name) ?? this.unstored;
  }

  async snapshotIfDue(epoch: Epoch): Promise<void> {
    for (const { state } of this.states.values()) await state.snapshotIfDue(epoch);
  }

  async writeDeltas(epoch: Epoch, oldestRetained: number): Promise<StoredOperator[]> {
    const stored: StoredOperator[] = [];
    for (const { spec, state, store, watermark } of this.states.values()) {
      const files = await state.writeDelta(epoch, oldestRetained);
      stored.push({ ...spec, files, memory: store.memory, watermark: Number.isFinite(watermark) ? watermark : null });
    }
    return stored;
  }

  async cleanUp(): Promise<void> {
    for (const { state } of this.states.values()) await state.cleanUp();
  }
}

function checkClaimed(stored: StateSpec, specs: readonly StateSpec[], place: string): void {
  const spec = specs.find(({ name }) => name === stored.name);
  if (!spec) {
    const difference = `it holds the state of ${quote(stored.name)}, and this job's stateful operators are ${listOf(specs.map(({ name }) => name))}`;
    throw mismatch(place, difference, 'Undo the change, give an operator that was only renamed its old name');
  }
  const differences = Object.keys({ ...stored.traits, ...spec.traits })
    .filter((trait) => stored.traits[trait] !== spec.traits[trait])
    .map((trait) => `its ${trait} was ${stored.traits[trait] ?? 'none'}, and is now ${spec.traits[trait] ?? 'none'}`);
  if (differences.length > 0) throw mismatch(place, `${quote(spec.name)} has changed: ${differences.join('; ')}`);
}
