import type { SinkContext } from '../../contracts/sink.js';
import { isS3, openObjects } from '../../storage/places.js';
import { DiskStaging } from './disk-staging.js';
import type { Staging } from './staging.js';
import { UploadStaging } from './upload-staging.js';

export async function openStaging(folder: string, extension: string, context: SinkContext): Promise<Staging> {
  return isS3(folder)
    ? new UploadStaging(await openObjects(folder, context), extension, context)
    : new DiskStaging(folder, extension, context);
}
