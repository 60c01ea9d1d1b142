import { createHash, getFips } from 'node:crypto';
import type { SchedulerLike } from 'rxjs';
import { RetryableError } from '../../base/retry.js';
import type { Bucket } from '../../contracts/storage.js';
import { type Connection, connect } from './client.js';
import { explain, type Failure, statusOf } from './errors.js';

// A request has stalled if nothing comes for so long, beyond the time that its body takes on a slow line.
const STALL_MILLIS = 15_000;
const SLOWEST_BYTES_A_MILLI = 100;
// A server may be silent while it copies. The wait is that for sending so many bytes: about five minutes.
const COPY_AS_BYTES = 30_000_000;

const CANNOT_COPY = [400, 403, 404, 405, 501];

interface Call<T> {
  readonly key: string;
  readonly sentBytes?: number;
  /** `isAlive` puts the stall off. */
  send(options: { abortSignal: AbortSignal }, isAlive: () => void): Promise<T>;
  /** The result that a refusal stands for, if it is no fault. */
  meaning?(failure: Failure): { result: T } | undefined;
}

const opened = new Map<string, Promise<Bucket>>();

/** All tasks of a process share its connections and its keys, for as long as the settings stay. */
export function openBucket(name: string, scheduler: SchedulerLike): Promise<Bucket> {
  const key = JSON.stringify([name, Object.entries(process.env).filter(([setting]) => setting.startsWith('AWS_'))]);
  const bucket = opened.get(key) ?? connect().then((connection) => bucketOn(connection, name, scheduler));
  opened.set(key, bucket);
  return bucket;
}

/** A bucket with Object Lock refuses a body without a checksum, and this is the one that every server takes. */
function withChecksum(Body: Uint8Array): { Body: Uint8Array; ContentMD5?: string } {
  return getFips() ? { Body } : { Body, ContentMD5: createHash('md5').update(Body).digest('base64') };
}

function bucketOn({ sdk, client, server, isMinio }: Connection, Bucket: string, scheduler: SchedulerLike): Bucket {
  async function call<T>({ key, sentBytes = 0, send, meaning }: Call<T>): Promise<T> {
    const stopper = new AbortController();
    const watch = () => scheduler.schedule(() => stopper.abort(), STALL_MILLIS + sentBytes / SLOWEST_BYTES_A_MILLI);
    let watchdog = watch();
    try {
      return await send({ abortSignal: stopper.signal }, () => {
        watchdog.unsubscribe();
        watchdog = watch();
      });
    } catch (error) {
      if (stopper.signal.aborted) throw new RetryableError('a request has stalled');
      const meant = meaning?.(error as Failure);
      if (meant) return meant.result;
      throw explain(error as Failure, server, Bucket, key);
    } finally {
      watchdog.unsubscribe();
    }
  }
  const ifGone =
    <T>(result: T) =>
    ({ name }: Failure) =>
      name === 'NoSuchKey' || name === 'NoSuchUpload' ? { result } : undefined;

  return {
    server: { name: server, wasReached: false },
    put: (key, Body, expected) =>
      call({
        key,
        sentBytes: Body.length,
        async send(options) {
          const condition = expected === null ? { IfNoneMatch: '*' } : { IfMatch: expected };
          await client.send(
            new sdk.PutObjectCommand({ Bucket, Key: key, ...withChecksum(Body), ...condition }),
            options,
          );
          return true;
        },
        meaning: (failure) =>
          statusOf(failure) === 412 ? { result: false } : expected ? ifGone(false)(failure) : undefined,
      }),
    get: (key, from, length) =>
      call({
        key,
        async send(options, isAlive) {
          const Range = `bytes=${from}-${from + length - 1}`;
          const found = await client.send(new sdk.GetObjectCommand({ Bucket, Key: key, Range }), options);
          const chunks: Uint8Array[] = [];
          for await (const chunk of found.Body as AsyncIterable<Uint8Array>) {
            chunks.push(chunk);
            isAlive();
          }
          const bytes = Buffer.concat(chunks);
          return { bytes, size: Number(found.ContentRange?.split('/')[1] ?? bytes.length), tag: found.ETag ?? '' };
        },
        // An empty object has no range.
        meaning: (failure) =>
          statusOf(failure) === 416
            ? { result: { bytes: Buffer.alloc(0), size: 0, tag: '' } }
            : ifGone(undefined)(failure),
      }),
    list: (key, ContinuationToken) =>
      call({
        key,
        async send(options) {
          const request = { Bucket, Prefix: key, Delimiter: '/', ContinuationToken };
          const page = await client.send(new sdk.ListObjectsV2Command(request), options);
          const { Contents = [], CommonPrefixes = [] } = page;
          return {
            items: [
              ...Contents.flatMap(({ Key }) => Key ?? []),
              ...CommonPrefixes.flatMap(({ Prefix }) => Prefix ?? []),
            ],
            next: page.IsTruncated ? page.NextContinuationToken : undefined,
          };
        },
      }),
    remove: (key) =>
      call({
        key,
        send: async (options) => void (await client.send(new sdk.DeleteObjectCommand({ Bucket, Key: key }), options)),
        meaning: ifGone(undefined),
      }),
    createUpload: (key) =>
      call({
        key,
        send: async (options) =>
          (await client.send(new sdk.CreateMultipartUploadCommand({ Bucket, Key: key }), options)).UploadId as string,
      }),
    putPart: ({ key, id }, PartNumber, Body) =>
      call({
        key,
        sentBytes: Body.length,
        async send(options) {
          const request = { Bucket, Key: key, UploadId: id, PartNumber, ...withChecksum(Body) };
          return (await client.send(new sdk.UploadPartCommand(request), options)).ETag;
        },
        meaning: ifGone(undefined),
      }),
    copyPart: ({ key, id }, source) =>
      call({
        key,
        sentBytes: COPY_AS_BYTES,
        async send(options) {
          const CopySource = `${Bucket}/${source.split('/').map(encodeURIComponent).join('/')}`;
          const request = { Bucket, Key: key, UploadId: id, PartNumber: 1, CopySource };
          return (await client.send(new sdk.UploadPartCopyCommand(request), options)).CopyPartResult?.ETag;
        },
        meaning: (failure) => (CANNOT_COPY.includes(statusOf(failure) ?? 0) ? { result: undefined } : undefined),
      }),
    complete: ({ key, id }, tags) =>
      call({
        key,
        // Joining the parts takes its time.
        sentBytes: tags.length * 2 ** 14,
        async send(options) {
          const Parts = tags.map((ETag, i) => ({ ETag, PartNumber: i + 1 }));
          const request = { Bucket, Key: key, UploadId: id, MultipartUpload: { Parts } };
          await client.send(new sdk.CompleteMultipartUploadCommand(request), options);
          return true;
        },
        meaning: ifGone(false),
      }),
    abort: ({ key, id }) =>
      call({
        key,
        send: async (options) =>
          void (await client.send(new sdk.AbortMultipartUploadCommand({ Bucket, Key: key, UploadId: id }), options)),
        meaning: ifGone(undefined),
      }),
    listUploads: (key, after) =>
      call({
        key,
        async send(options) {
          const [KeyMarker, UploadIdMarker]: (string | undefined)[] = JSON.parse(after ?? '[]');
          // MinIO lists the uploads of one key or of the whole bucket, but not those of a folder.
          const Prefix = isMinio() && key.endsWith('/') ? undefined : key;
          const request = { Bucket, Prefix, KeyMarker: KeyMarker || undefined, UploadIdMarker };
          const page = await client.send(new sdk.ListMultipartUploadsCommand(request), options);
          return {
            items: (page.Uploads ?? []).map(({ Key, UploadId }) => ({ key: Key as string, id: UploadId as string })),
            next: page.IsTruncated ? JSON.stringify([page.NextKeyMarker, page.NextUploadIdMarker]) : undefined,
          };
        },
      }),
  };
}
