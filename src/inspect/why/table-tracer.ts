import type { ByteReader } from '../../base/bytes.js';
import { type ColumnBatch, type RowOrigin, validInAll } from '../../columns/batch.js';
import type { Slot, StoredField, TableTracer, Times } from '../../contracts/operator.js';
import { readVersion } from '../../operators/joins/table-join.js';
import { describeCells, JoinTracer, NULL_KEY } from './join-tracer.js';
import type { JoinPart } from './traces.js';
import type { Verdict } from './verdicts.js';

const CURRENT: Verdict = ['held', 'for a match', 'is current'];
const CURRENT_AT_END: Verdict = ['unmatched', '', 'is current'];
const DELETES: Verdict = ['unmatched', '', 'deletes its key'];
const EXPIRED: Verdict = ['unmatched', '', 'has expired'];
// The joined row stands for the left one, unless the rerun of its batch is cut short.
const JOINED: Verdict = ['held', 'for a match'];
const NO_ROW: Verdict = ['unmatched', 'as the other side had no row for it'];

/** The last right row of a key. */
interface Version {
  readonly origin: RowOrigin | undefined;
  readonly isDelete: boolean;
}

/** Follows `lookup` and `joinAsOf`. */
export class TableJoinTracer extends JoinTracer implements TableTracer {
  private readonly versions = new Map<string, Version>();
  private input!: ColumnBatch;
  private columns: readonly StoredField[] = [];
  private validKeys: Uint8Array | undefined;

  begin(input: ColumnBatch, columns: readonly StoredField[]): this {
    return Object.assign(this, { input, columns, validKeys: validInAll(input, this.keyColumns) });
  }

  stored(slot: Slot, row: number, effect: Parameters<TableTracer['stored']>[2]): void {
    const { traces } = this.context;
    const key = this.keyOf(slot);
    const origin = this.input.originOf?.(row);
    const previous = this.versions.get(key);
    if (effect === 'older') {
      const newer = traces.realOriginText(previous?.origin);
      return traces.setVerdict(traces.get(origin), ['unmatched', '', `came after ${newer}, which is newer`]);
    }
    const isDelete = effect === 'deletes';
    const replaced = previous?.isDelete ? undefined : traces.get(previous?.origin);
    if (replaced) {
      const successor = traces.placeOf({ origin, describe: () => 'a later row' });
      traces.setVerdict(replaced, ['unmatched', '', `was ${isDelete ? 'deleted' : 'replaced'} by ${successor}`]);
    }
    traces.setVerdict(traces.get(origin), isDelete ? DELETES : CURRENT);
    if (previous || this.hasRoomFor(slot, origin, this.versions.size)) this.versions.set(key, { origin, isDelete });
  }

  lookedUp(slot: Slot, row: number, isMatched: boolean, isEmitted: boolean): void {
    const { traces } = this.context;
    const origin = this.input.originOf?.(row);
    if (!isEmitted) return traces.setVerdict(traces.get(origin), this.validKeys?.[row] === 0 ? NULL_KEY : NO_ROW);
    traces.setVerdict(traces.get(origin), JOINED);
    this.origins.push(traces.join({ origin, describe: () => 'a row' }, isMatched ? this.currentOf(slot) : undefined));
  }

  expired(slot: Slot): void {
    const { traces } = this.context;
    const key = this.keyOf(slot);
    const version = this.versions.get(key);
    if (version && !version.isDelete) traces.setVerdict(traces.get(version.origin), EXPIRED);
    this.versions.delete(key);
  }

  protected endBatch({ draining }: Times): void {
    const { traces } = this.context;
    if (!draining) return;
    for (const { origin, isDelete } of this.versions.values())
      if (!isDelete) traces.setVerdict(traces.get(origin), CURRENT_AT_END);
  }

  private currentOf(slot: Slot): JoinPart {
    const version = this.versions.get(this.keyOf(slot));
    const describe = (): string => {
      const record = this.context.store.read(slot) as ByteReader;
      readVersion(record);
      return describeCells(record, this.columns, !version);
    };
    return { origin: version?.origin, describe };
  }
}
