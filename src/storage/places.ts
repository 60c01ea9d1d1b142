// A place is a folder's path, or s3://bucket/prefix.
import { join, posix, resolve } from 'node:path';
import { MillraceError } from '../base/errors.js';
import { checkText, invalidOption } from '../base/options.js';
import { schemeOf } from '../base/text.js';
import type { Reach } from '../contracts/context.js';
import type { Storage } from '../contracts/storage.js';
import { Objects } from './s3/objects.js';
import { objectStorage } from './s3/storage.js';
import { sharedDiskStorage } from './shared-disk.js';

const SCHEME = 's3://';

export function isS3(place: string): boolean {
  return place.slice(0, SCHEME.length).toLowerCase() === SCHEME;
}

/** Any other address would be taken for a path, and become a folder with a name such as `s3a:`. */
export function checkPlace(option: string, place: string): void {
  checkText(option, place);
  if (schemeOf(place) && !isS3(place))
    throw invalidOption(option, place, 'a path on this machine or s3://bucket/prefix');
}

/** The prefix has no slash at either end, and is empty for a whole bucket. */
export function splitS3(place: string): { bucket: string; prefix: string } {
  const [bucket, ...names] = place.slice(SCHEME.length).split('/');
  if (/^[\w.-]+$/.test(bucket)) return { bucket, prefix: posix.join('/', ...names).replace(/^\/|\/$/g, '') };
  // The address is not repeated, since it may hold a key.
  throw new MillraceError(
    'INVALID_OPTION',
    'An s3:// address does not start with the name of a bucket.\n' +
      'Write s3://bucket/prefix, and give the server and the key by AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.',
  );
}

export function placeIn(place: string, ...names: readonly string[]): string {
  if (!isS3(place)) return join(place, ...names);
  const { bucket, prefix } = splitS3([place, ...names].join('/'));
  return `${SCHEME}${bucket}${prefix && `/${prefix}`}`;
}

/** One spelling for each place. */
export function resolvePlace(place: string): string {
  return isS3(place) ? placeIn(place) : resolve(place);
}

export async function openObjects(place: string, reach: Reach): Promise<Objects> {
  const { bucket, prefix } = splitS3(place);
  return new Objects(await reach.openBucket(bucket), { place: placeIn(place), prefix }, reach);
}

/** Takes no lock. With `read`, it never writes, syncs or removes, and so is safe beside a running query. */
export async function openStorage(place: string, reach: Reach, access: 'shared' | 'read'): Promise<Storage> {
  const disk = access === 'read' ? { ...reach.disk, syncFolder: async () => undefined } : reach.disk;
  const storage = isS3(place)
    ? objectStorage(await openObjects(place, reach))
    : sharedDiskStorage(disk, place, reach.randomId);
  if (access === 'shared') return storage;
  const refuse = (): Promise<never> => Promise.reject(new Error(`${place} was opened only to be read.`));
  return { ...storage, create: refuse, remove: refuse, sweep: refuse, sharing: undefined };
}
