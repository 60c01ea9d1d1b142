import { dirname, join } from 'node:path';
import { systemCode } from '../../base/errors.js';
import { forEachConcurrently } from '../../base/promises.js';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import type { Body, Disk } from '../../contracts/storage.js';
import { FileNames, type NewFile, type Staged, type StagedFile, type Staging } from './staging.js';

/** Writes files into a folder under hidden names, and publishes each by one rename. */
export class DiskStaging implements Staging {
  readonly names: FileNames;
  private readonly disk: Disk;

  constructor(
    readonly folder: string,
    extension: string,
    context: SinkContext,
  ) {
    this.names = new FileNames(folder, extension, context);
    this.disk = context.disk;
  }

  async stage(epoch: Epoch, files: readonly NewFile[]): Promise<Staged> {
    const { disk, folder, names } = this;
    await forEachConcurrently([...files.entries()], ([i, file]) =>
      disk.writeNew(join(folder, names.hidden(epoch, i)), file.encode()),
    );
    if (files.length > 0) await disk.syncFolder(folder);
    return { files: files.map((file, i) => [names.hidden(epoch, i), names.published(epoch, file, i)]) };
  }

  async write(name: string, body: Body): Promise<void> {
    await this.disk.writeNew(join(this.folder, name), body);
    await this.disk.syncFolder(this.folder);
  }

  async touch(name: string): Promise<void> {
    await this.write(name, []).catch((error) => {
      if (systemCode(error) !== 'EEXIST') throw error;
      return this.disk.syncFolder(this.folder);
    });
  }

  read(name: string): Promise<AsyncIterable<Uint8Array> | undefined> {
    return this.disk.read(join(this.folder, name));
  }

  has(name: string): Promise<boolean> {
    return this.disk.exists(join(this.folder, name));
  }

  async list(start: string): Promise<string[]> {
    return (await this.disk.list(this.folder)).filter((name) => name.startsWith(start));
  }

  remove(name: string): Promise<void> {
    return this.disk.remove(join(this.folder, name));
  }

  async publish({ files, backups }: Staged, spent: readonly string[] = []): Promise<void> {
    const { disk, folder } = this;
    // A power cut must not keep a file's rename and lose the marker's, which would look like an older copy of the folder.
    if (files.length > 0) await disk.syncFolder(folder);
    // A folder that has come from S3 has the hidden copies of its uploads.
    await forEachConcurrently([...files.entries()], ([i, [staged, path]]) =>
      this.rename([backups?.[i][0] ?? staged, path]),
    );
    await forEachConcurrently(spent, (name) => this.remove(name));
    const changed = new Set([folder, ...files.map(([, path]) => join(folder, dirname(path)))]);
    await forEachConcurrently([...changed], (each) => disk.syncFolder(each));
  }

  async discard(kept: readonly string[], upTo = Number.POSITIVE_INFINITY): Promise<void> {
    const { names } = this;
    const hidden = await this.list(names.hiddenStart);
    await this.publish(
      { files: [] },
      hidden.filter((name) => names.batchOf(name) <= upTo && !kept.includes(name)),
    );
  }

  private async rename([staged, path]: StagedFile): Promise<void> {
    const { disk, folder } = this;
    for (let tries = 3; await disk.exists(join(folder, staged)); tries--) {
      try {
        if (dirname(path) !== '.') await disk.makeFolder(join(folder, dirname(path)));
        return await disk.rename(join(folder, staged), join(folder, path));
      } catch (error) {
        // A consumer may take a subfolder away at any moment.
        if (systemCode(error) !== 'ENOENT' || tries === 0) throw error;
      }
    }
  }
}
