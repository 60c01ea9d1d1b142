import type { SinkContext } from '../contracts/sink.js';
import { isS3, joinLocation, openSharedStorage } from '../storage/locations.js';
import { writeAtomically } from '../storage/storage.js';

/**
 * Writes rows that a server has refused to the rejected folder, and gives the file's location. Their batch is already
 * committed, so they get a file of their own, whose name is the same on a retry. `label` tells a batch's files apart.
 */
export async function writeRefused(
  context: SinkContext,
  { batch, attempt, label }: { readonly batch: number; readonly attempt: string; readonly label: string },
  lines: Iterable<Uint8Array>,
): Promise<string> {
  const { disk, name } = context;
  const folder = context.rejectedFolder as string;
  const file = `refused-${String(batch).padStart(10, '0')}-${attempt}-${name}-${label}.jsonl`;
  const path = joinLocation(folder, file);
  if (isS3(folder) || context.isShared) await (await openSharedStorage(folder, context)).create(file, lines);
  else await disk.makeFolder(folder).then(() => writeAtomically(disk, path, lines));
  return path;
}
