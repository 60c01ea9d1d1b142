// S3 has no rename. A staged file is a multipart upload to its final name, and publishing completes it. That works only
// once, so a file that a consumer has moved away does not come again, whoever publishes and however late.
//
// But servers abort old uploads, and an upload that has gone does not say whether it was completed. So each file also has:
// - A hidden copy, from which its upload is filled. It is removed as soon as the file is published.
// - A canary: an empty upload to the same name that is a little older, and so is aborted no later.
//
// If the upload has gone and the canary has not, the file was published. If both have gone, the copy is there and the
// file is not, it is uploaded again. That repeats a file only if a consumer took it after a crash between the completion
// and the removal of the copy, and the query stayed down until its uploads expired. S3 keeps nothing that would tell.
import { posix } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import { allSettledOrThrow, forEachConcurrently } from '../../base/promises.js';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import type { Body } from '../../contracts/storage.js';
import type { S3Objects } from '../../storage/s3/objects.js';
import { FileNames, type NewFile, type Staged, type StagedFile, type Staging } from './staging.js';

/** The ids of a file's upload and of its canary. */
type Upload = { readonly id: string; readonly tags: readonly string[]; readonly canary: string };

export class UploadStaging implements Staging {
  readonly folder: string;
  readonly names: FileNames;

  constructor(
    private readonly objects: S3Objects,
    extension: string,
    private readonly context: SinkContext,
  ) {
    this.folder = objects.locate('');
    this.names = new FileNames(this.folder, extension, context);
  }

  async stage(epoch: Epoch, files: readonly NewFile[]): Promise<Staged> {
    const { objects, names } = this;
    const staged: StagedFile[] = [];
    const backups: [string, string][] = [];
    await forEachConcurrently([...files.entries()], async ([i, file]) => {
      const path = names.published(epoch, file, i);
      const copy = names.hidden(epoch, i);
      const [canary] = await allSettledOrThrow([objects.createUpload(path), this.write(copy, file.encode())]);
      const uploaded = await objects.uploadCopy(path, copy);
      if (!uploaded) throw this.copyRemoved(copy);
      staged[i] = [uploaded[0], path, ...uploaded[1]];
      backups[i] = [copy, canary];
    });
    return { files: staged, backups };
  }

  async publish({ files, backups }: Staged, spent: readonly string[] = []): Promise<void> {
    if (backups)
      await forEachConcurrently([...files.entries()], ([i, [id, path, ...tags]]) =>
        this.publishFile(path, backups[i][0], { id, tags, canary: backups[i][1] }),
      );
    else if (files.some(([, , tag]) => tag !== undefined)) await this.publishWithoutBackups(files);
    else await forEachConcurrently(files, (file) => this.publishFromDisk(file));
    await forEachConcurrently(spent, (name) => this.remove(name));
  }

  async discard(kept: readonly string[], upTo = Number.POSITIVE_INFINITY): Promise<void> {
    const isSpent = (name: string): boolean => this.names.batchOf(name) <= upTo && !kept.includes(name);
    await this.objects.abortUploads('', isSpent);
    await forEachConcurrently((await this.list(this.names.hiddenStart)).filter(isSpent), (name) => this.remove(name));
  }

  async write(name: string, body: Body): Promise<void> {
    await this.objects.create(name, body);
  }

  async touch(name: string): Promise<void> {
    await this.objects.put(name, new Uint8Array(0));
  }

  read(name: string): Promise<AsyncIterable<Uint8Array> | undefined> {
    return this.objects.read(name);
  }

  has(name: string): Promise<boolean> {
    return this.objects.has(name);
  }

  list(start: string): Promise<string[]> {
    return this.objects.list(start);
  }

  remove(name: string): Promise<void> {
    return this.objects.remove(name);
  }

  private async publishFile(path: string, copy: string, upload: Upload, renewals = 0): Promise<void> {
    const { objects } = this;
    const isCompleted = await objects.complete(path, [upload.id, upload.tags]);
    if (isCompleted || (await objects.has(copy))) {
      if (isCompleted || (await objects.hasUpload(path, upload.canary)) || (await objects.has(path)))
        await objects.remove(copy);
      else await this.publishAgain(path, copy, renewals + 1);
    }
    // Only after the copy has gone, or the file would look aborted.
    await objects.abort(path, upload.canary);
  }

  /** The new upload is named in a record that is written only if absent, so that all owners complete the same one. */
  private async publishAgain(path: string, copy: string, renewals: number): Promise<void> {
    const { objects } = this;
    const record = copy.replace(/\.tmp$/, `-upload-${renewals}.tmp`);
    if (!(await objects.has(record))) await this.renew(path, copy, record);
    const found = await objects.get(record);
    // A record is removed after its copy. One that was written later is that of an owner who was paused.
    if (found && (await objects.has(copy))) {
      this.context.warn(
        'aborted-upload',
        `${objects.server} has aborted the upload of ${objects.locate(path)}, so that file is published from its hidden copy.`,
      );
      await this.publishFile(path, copy, JSON.parse(found.bytes.toString()), renewals);
    }
    await objects.remove(record);
  }

  private async renew(path: string, copy: string, record: string): Promise<void> {
    const { objects } = this;
    const canary = await objects.createUpload(path);
    const [id, tags] = (await objects.uploadCopy(path, copy)) ?? [];
    if (id && (await objects.create(record, [Buffer.from(JSON.stringify({ id, tags, canary }))]))) return;
    await allSettledOrThrow([canary, id].map((each) => each && objects.abort(path, each)));
  }

  /** For a folder that was on a disk when its last batch was staged. A hidden file that came along is a copy. */
  private async publishFromDisk([hidden, path]: StagedFile): Promise<void> {
    if (await this.has(hidden)) await this.publishAgain(path, hidden, 1);
  }

  /** For a receipt of format 1. Only the user knows whether an absent file was moved away or aborted. */
  private async publishWithoutBackups(files: readonly StagedFile[]): Promise<void> {
    const { objects } = this;
    const note = `.millrace-published-${posix.parse(files[0][1]).name}`;
    const absent: string[] = [];
    await forEachConcurrently(files, async ([id, path, ...tags]) => {
      if (!(await objects.complete(path, [id, tags])) && !(await objects.has(path))) absent.push(path);
    });
    // The next batch is planned only after these are published.
    if (absent.length === 0 || this.context.wasPublished) return this.touch(note);
    if (await objects.has(note)) return;
    const others = absent.length > 1 ? ` Nor are ${absent.length - 1} more of its batch.` : '';
    throw new MillraceError(
      'OUTPUT_MISSING',
      `${objects.locate(absent.sort()[0])} is committed, but is not there.${others} Unless it was moved away, ${objects.server} has aborted its upload, of which the earlier release that wrote it kept no copy.\n` +
        `If it was moved away, or to go on without its rows, create the empty file ${objects.locate(note)}. To get those rows, read the input again with a new checkpoint and a new output.`,
    );
  }

  private copyRemoved(copy: string): MillraceError {
    return new MillraceError(
      'OUTPUT_MISSING',
      `${this.objects.locate(copy)} was removed while its batch was being written.\nHave nothing else remove hidden objects there, and run again: nothing committed is lost.`,
    );
  }
}
