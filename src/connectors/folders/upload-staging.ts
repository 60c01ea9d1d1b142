import { inGroups } from '../../base/promises.js';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import type { Body } from '../../contracts/storage.js';
import type { Objects } from '../../storage/s3/objects.js';
import { FileNames, type NewFile, type StagedFile, type Staging } from './staging.js';

/** S3 has no rename. A staged file is a multipart upload to its final name, and publishing completes that. */
export class UploadStaging implements Staging {
  readonly folder: string;
  readonly names: FileNames;
  private readonly objects: Objects;

  constructor(objects: Objects, extension: string, context: SinkContext) {
    this.folder = objects.locate('');
    this.names = new FileNames(this.folder, extension, context);
    this.objects = objects;
  }

  async stage(epoch: Epoch, files: readonly NewFile[]): Promise<StagedFile[]> {
    const staged: StagedFile[] = [];
    await inGroups([...files.entries()], async ([i, file]) => {
      const path = this.names.published(epoch, file, i);
      const [id, tags] = await this.objects.upload(path, file.encode());
      staged[i] = [id, path, ...tags];
    });
    return staged;
  }

  async publish(files: readonly StagedFile[], spent: readonly string[] = []): Promise<void> {
    await inGroups(files, async ([id, path, ...tags]) => void (await this.objects.complete(path, [id, tags])));
    await inGroups(spent, (name) => this.remove(name));
  }

  async discard(kept: readonly string[], upTo = Number.POSITIVE_INFINITY): Promise<void> {
    const isSpent = (name: string): boolean => this.names.batchOf(name) <= upTo && !kept.includes(name);
    await this.objects.abortUploads('', isSpent);
    await inGroups((await this.list(this.names.hiddenStart)).filter(isSpent), (name) => this.remove(name));
  }

  async write(name: string, body: Body): Promise<void> {
    await this.objects.create(name, body);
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
}
