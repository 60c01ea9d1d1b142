import { MillraceError } from '../../base/errors.js';
import { forEachConcurrently } from '../../base/promises.js';
import type { StorageContext } from '../../contracts/context.js';
import type { Body, Bucket, Page, Upload } from '../../contracts/storage.js';
import { PART_BYTES, type Part, partsOf } from './parts.js';
import { withS3Retry } from './retries.js';

const PARTS_AT_ONCE = 3;

/** An upload that has all its parts. */
type Uploaded = readonly [id: string, tags: readonly string[]];

/** The objects under one prefix of a bucket, of any size and number, through throttling and lost answers. */
export class S3Objects {
  private readonly location: string;
  private readonly prefix: string;

  constructor(
    private readonly bucket: Bucket,
    { location, prefix }: { location: string; prefix: string },
    private readonly storageContext: StorageContext,
  ) {
    this.location = location;
    this.prefix = prefix && `${prefix}/`;
  }

  get server(): string {
    return this.bucket.server.name;
  }

  locate(name: string): string {
    return name ? `${this.location}/${name}` : this.location;
  }

  /** One request. False if the tag is not the `expected` one, which after a lost answer may be this put's own doing. */
  put(name: string, bytes: Uint8Array, expected?: string | null): Promise<boolean> {
    return this.ask(name, (key) => this.bucket.put(key, bytes, expected));
  }

  /** False if the name was taken by other bytes. A body of several parts is written without asking. */
  async create(name: string, body: Body): Promise<boolean> {
    const parts = partsOf(body);
    const first: Part = (await parts.next()).value;
    if (!first.isLast) {
      const uploaded = await this.uploadParts(name, await this.createUpload(name), first, parts);
      // If the upload has gone, it was completed by a try whose answer was lost, or else aborted.
      if ((await this.complete(name, uploaded)) || (await this.has(name))) return true;
      throw this.aborted(name);
    }
    return this.ask(name, async (key, isRepeat) => {
      if (await this.bucket.put(key, first.bytes, null)) return true;
      const found = isRepeat ? await this.bucket.get(key, 0, first.bytes.length + 1) : undefined;
      return found?.bytes.equals(first.bytes) ?? false;
    });
  }

  get(name: string, from = 0, length = PART_BYTES): ReturnType<Bucket['get']> {
    return this.ask(name, (key) => this.bucket.get(key, from, length));
  }

  async has(name: string): Promise<boolean> {
    return (await this.get(name, 0, 1)) !== undefined;
  }

  /** A range at a time, so that a reader may be as slow as it likes. It ends early if the object goes meanwhile. */
  async read(name: string): Promise<AsyncIterable<Uint8Array> | undefined> {
    const first = await this.get(name);
    const from = (at: number): ReturnType<Bucket['get']> => this.get(name, at);
    async function* ranges(): AsyncGenerator<Uint8Array> {
      for (let at = 0, range = first; range?.bytes.length; range = at < range.size ? await from(at) : undefined) {
        at += range.bytes.length;
        yield range.bytes;
      }
    }
    return first && ranges();
  }

  /** The names that start with `start`. That of a subfolder ends in a slash. */
  async list(start: string): Promise<string[]> {
    const keys = await this.allPages(start, (prefix, page) => this.bucket.list(prefix, page));
    return keys.map((key) => key.slice(this.prefix.length));
  }

  remove(name: string): Promise<void> {
    return this.ask(name, (key) => this.bucket.remove(key));
  }

  /** Gives the id of a new upload. */
  createUpload(name: string): Promise<string> {
    return this.ask(name, (key) => this.bucket.createUpload(key));
  }

  /** An upload with the bytes of the object `source`, invisible until it is completed. Undefined if there is no such object. */
  async uploadCopy(name: string, source: string): Promise<Uploaded | undefined> {
    const id = await this.createUpload(name);
    const tag = await this.ask(name, async (key) => this.bucket.copyPart?.({ key, id }, this.prefix + source));
    if (tag !== undefined) return [id, [tag]];
    // Some servers cannot copy a part, and none copies more than 5 GB.
    const body = await this.read(source);
    if (!body) return void (await this.abort(name, id));
    const parts = partsOf(body);
    return this.uploadParts(name, id, (await parts.next()).value, parts);
  }

  async hasUpload(name: string, id: string): Promise<boolean> {
    return (await this.uploads(name)).some((upload) => upload.id === id);
  }

  abort(name: string, id: string): Promise<void> {
    return this.ask(name, (key) => this.bucket.abort({ key, id }));
  }

  /** False if the upload has gone. */
  complete(name: string, [id, tags]: Uploaded): Promise<boolean> {
    return this.ask(name, (key) => this.bucket.complete({ key, id }, tags));
  }

  /** Of the uploads whose names start with `start`. */
  async abortUploads(start: string, isSpent: (name: string) => boolean): Promise<void> {
    const uploads = await this.uploads(start);
    const nameOf = ({ key }: Upload): string => key.slice(this.prefix.length);
    await forEachConcurrently(
      uploads.filter((upload) => upload.key.startsWith(this.prefix + start) && isSpent(nameOf(upload))),
      (upload) => this.abort(nameOf(upload), upload.id),
    );
  }

  private uploads(start: string): Promise<Upload[]> {
    return this.allPages(start, (prefix, page) => this.bucket.listUploads(prefix, page));
  }

  private async uploadParts(name: string, id: string, first: Part, rest: AsyncIterable<Part>): Promise<Uploaded> {
    const tags: Promise<string>[] = [];
    const send = ({ bytes }: Part): void => {
      const number = tags.length + 1;
      const sent = this.ask(name, (key) => this.bucket.putPart({ key, id }, number, bytes));
      tags.push(sent.then((tag) => tag ?? Promise.reject(this.aborted(name))));
      // Its failure is raised where it is awaited.
      tags[number - 1].catch(() => undefined);
    };
    try {
      send(first);
      for await (const part of rest) {
        await tags.at(-PARTS_AT_ONCE);
        send(part);
      }
    } finally {
      await Promise.allSettled(tags);
    }
    return [id, await Promise.all(tags)];
  }

  private aborted(name: string): MillraceError {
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
      const found: Page<Item> = await this.ask(start, (prefix) => request(prefix, page));
      items.push(...found.items);
      page = found.next;
    } while (page !== undefined);
    return items;
  }

  private ask<T>(name: string, request: (key: string, isRepeat: boolean) => Promise<T>): Promise<T> {
    const key = this.prefix + name;
    return withS3Retry(this.bucket, this.locate(name), this.storageContext, (isRepeat) => request(key, isRepeat));
  }
}
