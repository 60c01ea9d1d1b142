import type { Action, Add, MetaData, Protocol, Remove, Txn } from './actions.js';
import { decodePath } from './paths.js';
import { type DeltaField, parseSchema } from './schema.js';

/** With its path, this identifies a logical file. */
function vectorId({ deletionVector: vector }: Add | Remove): string {
  return vector ? `\0${vector.storageType}${vector.pathOrInlineDv}@${vector.offset ?? ''}` : '';
}

/** A table at one version. `apply` moves it on in place, so a commit costs by its own size and not the table's. */
export class Snapshot {
  version = -1;
  /** The version of the checkpoint that the snapshot was read from, or -1. */
  checkpointVersion = -1;
  protocol!: Protocol;
  metaData!: MetaData;
  /** The columns in `metaData`. */
  fields: readonly DeltaField[] = [];
  /** The live files, by decoded path. Those of commits are in the log's order, and those of a checkpoint in any. */
  readonly files = new Map<string, Add>();
  /** The removed files, by decoded path, which is followed by an id if the file had a deletion vector. */
  readonly tombstones = new Map<string, Remove>();
  /** By `appId`. */
  readonly txns = new Map<string, Txn>();

  /** `location` is the table's, for messages. */
  constructor(readonly location: string) {}

  /** Applies the actions of the commit `version`, or some of those of its checkpoint. */
  apply(version: number, actions: readonly Action[]): void {
    for (const { protocol, metaData, add, remove, txn } of actions) {
      if (add) this.add(add);
      else if (remove) this.remove(remove);
      else if (txn) this.txns.set(txn.appId, txn);
      else if (protocol) this.protocol = protocol;
      else if (metaData) [this.metaData, this.fields] = [metaData, parseSchema(metaData)];
    }
    this.version = version;
  }

  private add(add: Add): void {
    const name = decodePath(add.path);
    this.files.set(name, add);
    this.tombstones.delete(name + vectorId(add));
  }

  private remove(remove: Remove): void {
    const { path, deletionTimestamp, deletionVector } = remove;
    const name = decodePath(path);
    const live = this.files.get(name);
    // A delete adds a file again with a new vector, and removes it with the old one, in either order.
    if (live && vectorId(live) === vectorId(remove)) this.files.delete(name);
    this.tombstones.set(name + vectorId(remove), { path, deletionTimestamp, dataChange: false, deletionVector });
  }
}
