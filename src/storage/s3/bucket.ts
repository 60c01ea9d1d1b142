import { createHash, getFips } from 'node:crypto';
import type { SchedulerLike } from 'rxjs';
import { RetryableError } from '../../base/retry.js';
import type { Bucket } from '../../contracts/storage.js';
import { connect, type S3Connection } from './client.js';
import { explainSdkError, type SdkError, statusOf } from './errors.js';

/** A request has stalled if nothing arrives for this long, plus the time that its body takes on a slow line. */
const STALL_MILLIS = 15_000;
const MIN_BYTES_PER_MILLI = 100;
/** A server may be silent while it copies. A copy gets the time for sending this many bytes: about five minutes. */
const COPY_AS_BYTES = 30_000_000;
/** The same allowance, for each part that the server joins when it completes an upload. */
const JOIN_AS_BYTES = 2 ** 14;

const openBuckets = new Map<string, Promise<Bucket>>();

/** All tasks of a process share a bucket's connections and credentials, until an AWS_ variable changes. */
export function openBucket(name: string, scheduler: SchedulerLike): Promise<Bucket> {
  const key = JSON.stringify([name, Object.entries(process.env).filter(([setting]) => setting.startsWith('AWS_'))]);
  const bucket = openBuckets.get(key) ?? connect().then((connection) => bucketOn(connection, name, scheduler));
  openBuckets.set(key, bucket);
  return bucket;
}

/** A bucket with Object Lock refuses a body without a checksum, and MD5 is the one that every server takes. */
function withChecksum(Body: Uint8Array): { Body: Uint8Array; ContentMD5?: string } {
  return getFips() ? { Body } : { Body, ContentMD5: createHash('md5').update(Body).digest('base64') };
}

const isGone = ({ name }: SdkError): boolean => name === 'NoSuchKey' || name === 'NoSuchUpload';
const cannotCopy = (error: SdkError): boolean => [400, 403, 404, 405, 501].includes(statusOf(error) ?? 0);

/** Makes a rejection handler that turns an expected error into `result`, and passes any other on. */
function resultIf<T>(isExpected: (error: SdkError) => boolean, result: T): (error: SdkError) => Promise<T> {
  return async (error) => (isExpected(error) ? result : Promise.reject(error));
}

function bucketOn({ client, server, isMinio }: S3Connection, Bucket: string, scheduler: SchedulerLike): Bucket {
  /** Sends one request, and aborts it if it stalls. `onProgress` restarts that wait. */
  async function call<T>(
    key: string,
    sentBytes: number,
    send: (options: { abortSignal: AbortSignal }, onProgress: () => void) => Promise<T>,
  ): Promise<T> {
    const stall = new AbortController();
    const watch = () => scheduler.schedule(() => stall.abort(), STALL_MILLIS + sentBytes / MIN_BYTES_PER_MILLI);
    let watchdog = watch();
    try {
      return await send({ abortSignal: stall.signal }, () => {
        watchdog.unsubscribe();
        watchdog = watch();
      });
    } catch (error) {
      if (stall.signal.aborted) throw new RetryableError('a request has stalled');
      throw explainSdkError(error as SdkError, server, Bucket, key);
    } finally {
      watchdog.unsubscribe();
    }
  }

  return {
    server: { name: server, wasReached: false },
    put: (Key, Body, expected) =>
      call(Key, Body.length, (options) => {
        const condition = expected === null ? { IfNoneMatch: '*' } : { IfMatch: expected };
        const isUnmet = (error: SdkError): boolean => statusOf(error) === 412 || (Boolean(expected) && isGone(error));
        const request = { Bucket, Key, ...withChecksum(Body), ...condition };
        return client.putObject(request, options).then(() => true, resultIf(isUnmet, false));
      }),
    get: (Key, from, length) =>
      call(Key, 0, async (options, onProgress) => {
        try {
          const found = await client.getObject({ Bucket, Key, Range: `bytes=${from}-${from + length - 1}` }, options);
          const chunks: Uint8Array[] = [];
          for await (const chunk of found.Body as AsyncIterable<Uint8Array>) {
            chunks.push(chunk);
            onProgress();
          }
          const bytes = Buffer.concat(chunks);
          return { bytes, size: Number(found.ContentRange?.split('/')[1] ?? bytes.length), tag: found.ETag ?? '' };
        } catch (error) {
          // An empty object satisfies no range.
          if (statusOf(error as SdkError) === 416) return { bytes: Buffer.alloc(0), size: 0, tag: '' };
          return resultIf(isGone, undefined)(error as SdkError);
        }
      }),
    list: (Prefix, ContinuationToken, StartAfter) =>
      call(Prefix, 0, async (options) => {
        const request = { Bucket, Prefix, Delimiter: '/', ContinuationToken, StartAfter };
        const page = await client.listObjectsV2(request, options);
        const keys = (page.Contents ?? []).flatMap(({ Key }) => Key ?? []);
        const folders = (page.CommonPrefixes ?? []).flatMap((folder) => folder.Prefix ?? []);
        return { items: [...keys, ...folders], next: page.IsTruncated ? page.NextContinuationToken : undefined };
      }),
    async remove(Key) {
      await call(Key, 0, (options) => client.deleteObject({ Bucket, Key }, options).catch(resultIf(isGone, undefined)));
    },
    async createUpload(Key) {
      const { UploadId } = await call(Key, 0, (options) => client.createMultipartUpload({ Bucket, Key }, options));
      return UploadId as string;
    },
    putPart: ({ key: Key, id: UploadId }, PartNumber, Body) =>
      call(Key, Body.length, (options) => {
        const request = { Bucket, Key, UploadId, PartNumber, ...withChecksum(Body) };
        return client.uploadPart(request, options).then(({ ETag }) => ETag, resultIf(isGone, undefined));
      }),
    copyPart: ({ key: Key, id: UploadId }, source) =>
      call(Key, COPY_AS_BYTES, (options) => {
        const CopySource = `${Bucket}/${source.split('/').map(encodeURIComponent).join('/')}`;
        const copying = client.uploadPartCopy({ Bucket, Key, UploadId, PartNumber: 1, CopySource }, options);
        return copying.then(({ CopyPartResult }) => CopyPartResult?.ETag, resultIf(cannotCopy, undefined));
      }),
    complete: ({ key: Key, id: UploadId }, tags) =>
      call(Key, tags.length * JOIN_AS_BYTES, (options) => {
        const Parts = tags.map((ETag, i) => ({ ETag, PartNumber: i + 1 }));
        const request = { Bucket, Key, UploadId, MultipartUpload: { Parts } };
        return client.completeMultipartUpload(request, options).then(() => true, resultIf(isGone, false));
      }),
    abort: ({ key: Key, id: UploadId }) =>
      call(Key, 0, async (options) => {
        await client.abortMultipartUpload({ Bucket, Key, UploadId }, options).catch(resultIf(isGone, undefined));
      }),
    listUploads: (prefix, after) =>
      call(prefix, 0, async (options) => {
        const [KeyMarker, UploadIdMarker]: (string | undefined)[] = JSON.parse(after ?? '[]');
        // MinIO lists the uploads of one key or of the whole bucket, but not those of a folder.
        const Prefix = isMinio() && prefix.endsWith('/') ? undefined : prefix;
        const request = { Bucket, Prefix, KeyMarker: KeyMarker || undefined, UploadIdMarker };
        const page = await client.listMultipartUploads(request, options);
        return {
          items: (page.Uploads ?? []).map(({ Key, UploadId }) => ({ key: Key as string, id: UploadId as string })),
          next: page.IsTruncated ? JSON.stringify([page.NextKeyMarker, page.NextUploadIdMarker]) : undefined,
        };
      }),
  };
}
