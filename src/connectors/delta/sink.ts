import type { Field } from '../../columns/batch.js';
import type { Sink, SinkFor, SinkProvider } from '../../contracts/sink.js';
import { diskStorage } from '../../storage/disk-storage.js';
import { isS3, resolveLocation } from '../../storage/locations.js';
import { type FolderOptions, folderSettings } from '../folders/sinks.js';
import type { DeltaReceipt } from './receipt.js';

export const DELTA_SINK = 'delta';

/** Appends to a Delta Lake table, exactly once. It makes the table if there is none, and compacts its own small files. */
export function toDelta<const Name extends string = never>(
  folder: string,
  options: FolderOptions<Name> = {},
): SinkFor<NoInfer<Name>> {
  const settings = folderSettings('toDelta', folder, options);
  let checked: readonly Field[] | undefined;
  const target: SinkProvider<DeltaReceipt> = {
    type: DELTA_SINK,
    folder,
    check(fields) {
      settings.partitioning.resolve(fields, { mayHide: true });
      checked = fields;
    },
    async ownsReceipt({ place, table }, disk) {
      if (place === resolveLocation(folder)) return true;
      if (table === undefined || isS3(folder)) return false;
      // A table that was moved is known by its id. Opening the sink reports a log that cannot be read.
      const { loadSnapshot } = await import('./log/replay.js');
      return (await loadSnapshot(diskStorage(disk, folder)).catch(() => undefined))?.metaData.id === table;
    },
    async open(context) {
      const { openDeltaWriter } = await import('./delta-writer.js');
      return openDeltaWriter({ folder, ...settings, jobFields: () => checked }, context);
    },
  };
  const sink: Sink = { kind: 'sink', target };
  return sink;
}
