import { MillraceError } from '../../base/errors.js';
import { logNotice } from '../../base/log.js';
import { forEachConcurrently } from '../../base/promises.js';
import { logFirstOutage, type RetryContext, type RetryPolicy, withRetry } from '../../base/retry.js';
import type { StorageContext } from '../../contracts/context.js';
import type { Body, Bucket, Page, Upload } from '../../contracts/storage.js';
import { PART_BYTES, type Part, partsOf } from './parts.js';

const CONCURRENT_PARTS = 3;

/** An upload that has all its parts. */
type Uploaded = readonly [id: string, tags: readonly string[]];

/** Retries for this long are routine under throttling: they raise no warning, and a stop lets them go on. */
const ROUTINE_MILLIS = 3000;

function retryPolicy(location: string, randomId: () => string): RetryPolicy {
  // From a half to one, so that tasks that were throttled together do not come back together.
  const jitter = (): number => 0.5 + Number.parseInt(randomId().slice(0, 2), 16) / 512;
  return {
    backoff: (attempt) => jitter() * Math.min(5000, 50 * 2 ** attempt),
    warnAfter: ROUTINE_MILLIS,
    giveUpAfter: 300_000,
    isRoutine: ({ elapsed }) => elapsed <= ROUTINE_MILLIS,
    describe: (server) => `${server} does not serve ${location}`,
    addressAdvice: 'Check AWS_ENDPOINT_URL and AWS_REGION, and that the server is running.',
  };
}

/** The objects under one prefix of a bucket. Adds retries, multipart uploads and paging to the bucket's single requests. */
export class S3Objects {
  private readonly retryContext: RetryContext;

  /** `prefix` is empty, or ends in a slash. */
  constructor(
    private readonly bucket: Bucket,
    private readonly location: string,
    private readonly prefix: string,
    private readonly context: StorageContext,
  ) {
    const { scheduler, log, follows = false, stopping = new AbortController().signal } = context;
    const warn = context.warn ?? logFirstOutage((line) => logNotice(log, line));
    this.retryContext = { scheduler, follows, stopping, warn, spareRetries: 2 };
  }

  get server(): string {
    return this.bucket.server.name;
  }

  locate(name: string): string {
    return name ? `${this.location}/${name}` : this.location;
  }

  /** False if the object's ETag is not `expected`. After a lost response, this put itself may have changed the ETag. */
  put(name: string, bytes: Uint8Array, expected?: string | null): Promise<boolean> {
    return this.retrying(name, (key) => this.bucket.put(key, bytes, expected));
  }

  /** False if the name holds other bytes already. A body of several parts is written unconditionally. */
  async create(name: string, body: Body): Promise<boolean> {
    const parts = partsOf(body);
    const first: Part = (await parts.next()).value;
    if (!first.isLast) {
      const uploaded = await this.uploadParts(name, await this.createUpload(name), first, parts);
      // An upload that has gone was either aborted, or completed by an attempt whose response was lost.
      if ((await this.complete(name, uploaded)) || (await this.has(name))) return true;
      throw this.abortedError(name);
    }
    return this.retrying(name, async (key, isRetry) => {
      if (await this.bucket.put(key, first.bytes, null)) return true;
      const found = isRetry ? await this.bucket.get(key, 0, first.bytes.length + 1) : undefined;
      return found?.bytes.equals(first.bytes) ?? false;
    });
  }

  get(name: string, from = 0, length = PART_BYTES): ReturnType<Bucket['get']> {
    return this.retrying(name, (key) => this.bucket.get(key, from, length));
  }

  async has(name: string): Promise<boolean> {
    return (await this.get(name, 0, 1)) !== undefined;
  }

  /** Fetches one range at a time, so a slow reader holds no request open. Ends early if the object is deleted meanwhile. */
  async read(name: string): Promise<AsyncIterable<Uint8Array> | undefined> {
    const first = await this.get(name);
    const getFrom = (at: number): ReturnType<Bucket['get']> => this.get(name, at);
    async function* ranges(): AsyncGenerator<Uint8Array> {
      for (let at = 0, range = first; range?.bytes.length; range = at < range.size ? await getFrom(at) : undefined) {
        at += range.bytes.length;
        yield range.bytes;
      }
    }
    return first && ranges();
  }

  /** The names that begin with `start`, perhaps without those up to `after`. A subfolder's name ends in a slash. */
  async list(start: string, after?: string): Promise<string[]> {
    const keys = await this.allPages(start, (prefix, page) =>
      this.bucket.list(prefix, page, after && this.prefix + after),
    );
    return keys.map((key) => key.slice(this.prefix.length));
  }

  remove(name: string): Promise<void> {
    return this.retrying(name, (key) => this.bucket.remove(key));
  }

  /** Returns the new upload's id. */
  createUpload(name: string): Promise<string> {
    return this.retrying(name, (key) => this.bucket.createUpload(key));
  }

  /** Makes an upload with the bytes of the object `source`, and does not complete it. Undefined if `source` is absent. */
  async uploadCopy(name: string, source: string): Promise<Uploaded | undefined> {
    const id = await this.createUpload(name);
    const tag = await this.retrying(name, (key) => this.bucket.copyPart({ key, id }, this.prefix + source));
    if (tag !== undefined) return [id, [tag]];
    // Some servers cannot copy a part, and none copies more than 5 GB.
    const body = await this.read(source);
    if (!body) return void (await this.abort(name, id));
    const parts = partsOf(body);
    return this.uploadParts(name, id, (await parts.next()).value, parts);
  }

  async hasUpload(name: string, id: string): Promise<boolean> {
    return (await this.listUploads(name)).some((upload) => upload.id === id);
  }

  abort(name: string, id: string): Promise<void> {
    return this.retrying(name, (key) => this.bucket.abort({ key, id }));
  }

  /** False if the upload has gone. */
  complete(name: string, [id, tags]: Uploaded): Promise<boolean> {
    return this.retrying(name, (key) => this.bucket.complete({ key, id }, tags));
  }

  /** Aborts the obsolete uploads among those whose names begin with `start`. */
  async abortUploads(start: string, isObsolete: (name: string) => boolean): Promise<void> {
    const uploads = await this.listUploads(start);
    const nameOf = ({ key }: Upload): string => key.slice(this.prefix.length);
    await forEachConcurrently(
      uploads.filter((upload) => upload.key.startsWith(this.prefix + start) && isObsolete(nameOf(upload))),
      (upload) => this.abort(nameOf(upload), upload.id),
    );
  }

  private listUploads(start: string): Promise<Upload[]> {
    return this.allPages(start, (prefix, page) => this.bucket.listUploads(prefix, page));
  }

  private async uploadParts(name: string, id: string, first: Part, rest: AsyncIterable<Part>): Promise<Uploaded> {
    const tags: Promise<string>[] = [];
    const send = ({ bytes }: Part): void => {
      const number = tags.length + 1;
      const sent = this.retrying(name, (key) => this.bucket.putPart({ key, id }, number, bytes));
      tags.push(sent.then((tag) => tag ?? Promise.reject(this.abortedError(name))));
      // A failure is thrown where the part is awaited. Until then, it must not count as unhandled.
      tags[number - 1].catch(() => undefined);
    };
    try {
      send(first);
      for await (const part of rest) {
        await tags.at(-CONCURRENT_PARTS);
        send(part);
      }
    } finally {
      await Promise.allSettled(tags);
    }
    return [id, await Promise.all(tags)];
  }

  private abortedError(name: string): MillraceError {
    return new MillraceError(
      'OUTPUT_MISSING',
      `The upload of ${this.locate(name)} was aborted while it was being written.\nHave nothing else abort uploads there, and run again: nothing committed is lost.`,
    );
  }

  private async allPages<Item>(
    start: string,
    request: (prefix: string, page: string | undefined) => Promise<Page<Item>>,
  ): Promise<Item[]> {
    const items: Item[] = [];
    let page: string | undefined;
    do {
      const found: Page<Item> = await this.retrying(start, (prefix) => request(prefix, page));
      items.push(...found.items);
      page = found.next;
    } while (page !== undefined);
    return items;
  }

  private retrying<T>(name: string, request: (key: string, isRetry: boolean) => Promise<T>): Promise<T> {
    const policy = retryPolicy(this.locate(name), this.context.randomId);
    return withRetry(this.bucket.server, this.retryContext, (isRetry) => request(this.prefix + name, isRetry), policy);
  }
}
