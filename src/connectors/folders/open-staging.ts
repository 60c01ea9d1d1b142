import { MillraceError } from '../../base/errors.js';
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

/** Works on a folder that the job no longer names. A bucket that has gone is a reason for that, so it gives only a warning. */
export async function visitOldFolder<T>(
  folder: string,
  role: string,
  context: SinkContext,
  visit: (staging: Staging) => Promise<T>,
): Promise<T | undefined> {
  try {
    return await visit(await openStaging(folder, '', context));
  } catch (error) {
    if (!(error instanceof MillraceError) || context.stopping.aborted) throw error;
    context.warn(`old ${context.name}`, `${folder}, ${role}, cannot be checked for unpublished rows. ${error.message}`);
  }
}

/** The locations of the files that a removed sink has staged in a folder for a batch, and not published. */
export async function stagedIn(
  folder: string,
  epoch: Pick<Epoch, 'batchId' | 'attempt'>,
  context: SinkContext,
): Promise<string[]> {
  const names = await visitOldFolder(folder, 'which this job no longer writes', context, (staging) =>
    staging.list(staging.names.hiddenStartOf(epoch)),
  );
  return (names ?? []).map((name) => joinLocation(folder, name));
}
