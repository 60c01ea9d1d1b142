import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import { isS3, joinLocation, openObjects } from '../../storage/locations.js';
import { DiskStaging } from './disk-staging.js';
import type { Staging } from './staging.js';
import { UploadStaging } from './upload-staging.js';

export async function openStaging(folder: string, extension: string, context: SinkContext): Promise<Staging> {
  return isS3(folder)
    ? new UploadStaging(await openObjects(folder, context), extension, context)
    : new DiskStaging(folder, extension, context);
}

/** The places of the files that a sink has staged in a folder for a batch, and not published. */
export async function stagedIn(
  folder: string,
  epoch: Pick<Epoch, 'batchId' | 'attempt'>,
  context: SinkContext,
): Promise<string[]> {
  const staging = await openStaging(folder, '', context);
  return (await staging.list(staging.names.hiddenStartOf(epoch))).map((name) => joinLocation(folder, name));
}
