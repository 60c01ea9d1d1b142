// A location is a folder's path, or s3://bucket/prefix.

import { join, posix, resolve } from 'node:path';
import { hasScheme, schemeOf } from '../base/addresses.js';
import { MillraceError } from '../base/errors.js';
import { checkText, invalidOption } from '../base/options.js';
import type { StorageContext } from '../contracts/context.js';
import type { SharedStorage } from '../contracts/storage.js';
import { sharedDiskStorage } from './disk-storage.js';
import { S3Objects } from './s3/objects.js';
import { objectStorage } from './s3/storage.js';

const S3_PREFIX = 's3://';

export function isS3(location: string): boolean {
  return hasScheme(location, 's3');
}

/** Refuses any address but s3://, which would be taken for a path and become a folder named `s3a:`, for example. */
export function checkLocation(option: string, location: string): void {
  checkText(option, location);
  if (schemeOf(location) && !isS3(location))
    throw invalidOption(option, location, 'a path on this machine or s3://bucket/prefix');
}

/** The prefix has no slash at either end, and is empty for a whole bucket. */
export function splitS3(location: string): { bucket: string; prefix: string } {
  const [bucket, ...names] = location.slice(S3_PREFIX.length).split('/');
  if (/^[\w.-]+$/.test(bucket)) return { bucket, prefix: posix.join('/', ...names).replace(/^\/|\/$/g, '') };
  // The address is not repeated, since it may hold credentials.
  throw new MillraceError(
    'INVALID_OPTION',
    'An s3:// address does not start with the name of a bucket.\n' +
      'Write s3://bucket/prefix, and give the server and the key by AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.',
  );
}

export function joinLocation(location: string, ...names: readonly string[]): string {
  if (!isS3(location)) return join(location, ...names);
  const { bucket, prefix } = splitS3([location, ...names].join('/'));
  return `${S3_PREFIX}${bucket}${prefix && `/${prefix}`}`;
}

/** Returns the canonical spelling of a location. */
export function resolveLocation(location: string): string {
  return isS3(location) ? joinLocation(location) : resolve(location);
}

export async function openObjects(location: string, context: StorageContext): Promise<S3Objects> {
  const { bucket, prefix } = splitS3(location);
  return new S3Objects(await context.openBucket(bucket), joinLocation(location), prefix && `${prefix}/`, context);
}

/** Takes no lock, so other processes may use the location at the same time. */
export async function openSharedStorage(location: string, context: StorageContext): Promise<SharedStorage> {
  return isS3(location)
    ? objectStorage(await openObjects(location, context))
    : sharedDiskStorage(context.disk, location, context.randomId);
}
