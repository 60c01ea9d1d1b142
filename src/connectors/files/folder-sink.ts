import { join } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import type { Json } from '../../base/json.js';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext, SinkOf, SinkWriter } from '../../contracts/sink.js';
import type { Body } from '../../contracts/storage.js';

export interface FileFormat<Content> {
  /** The end of its files' names. */
  readonly extension: string;
  encode(content: Content): Body;
}

/** The staged files of a batch, each with the name that it is published under. */
type Receipt = { readonly files: readonly (readonly [staged: string, name: string])[] };

// No hidden file may end in the extension, since some readers' globs match hidden files.
// All that the owner file says is in its name, so it appears whole or not at all.
const OWNER = /^\.millrace-owner-(\w+)-(\w+)$/;

/** Writes a file for each batch that has rows. A folder that is `owned` belongs to one query. */
export function folderSink<Content extends { length: number }>(
  folder: string,
  format: FileFormat<Content>,
  owned: boolean,
): SinkOf<Content> {
  return {
    type: owned ? format.extension : 'rejected',
    folder,
    async open(context) {
      const writer = new FolderWriter(folder, format, owned, context);
      await writer.recover();
      return writer;
    },
  };
}

class FolderWriter<Content extends { length: number }> implements SinkWriter<Content> {
  private readonly folder: string;
  private readonly format: FileFormat<Content>;
  private readonly owned: boolean;
  private readonly context: SinkContext;
  private readonly ownerName: string;
  private prepared = false;

  constructor(folder: string, format: FileFormat<Content>, owned: boolean, context: SinkContext) {
    this.folder = folder;
    this.format = format;
    this.owned = owned;
    this.context = context;
    this.ownerName = `.millrace-owner-${format.extension}-${context.queryId}`;
  }

  async recover(): Promise<void> {
    const { disk, receipt, queryId, resumed, warn } = this.context;
    await disk.syncFolder(this.folder);
    const names = await disk.list(this.folder);
    if (this.owned) {
      this.refuseOthers(names);
      if (receipt !== undefined && !names.includes(this.ownerName)) throw this.missing();
      if (receipt === undefined && resumed)
        warn('new-output', `${this.folder} is a new output of this checkpoint: it gets no rows of earlier batches.`);
    }
    if (receipt !== undefined) await this.publish(receipt);
    for (const name of names) if (name.startsWith(`.staged-${queryId}-`)) await disk.remove(join(this.folder, name));
  }

  async stage({ queryId, batchId, attempt }: Epoch, content: Content): Promise<Receipt> {
    const { disk } = this.context;
    if (this.owned || content.length > 0) await this.prepare();
    if (content.length === 0) return { files: [] };
    const staged = `.staged-${queryId}-${batchId}-${attempt}.tmp`;
    await disk.writeNew(join(this.folder, staged), this.format.encode(content));
    await disk.syncFolder(this.folder);
    return {
      files: [[staged, `part-${String(batchId).padStart(10, '0')}-${queryId.slice(0, 8)}.${this.format.extension}`]],
    };
  }

  /** A file that is no longer staged was published, and may have been moved away since. */
  async publish(receipt: Json): Promise<void> {
    const { disk } = this.context;
    const { files } = receipt as Receipt;
    for (const [staged, name] of files) {
      if (await disk.exists(join(this.folder, staged)))
        await disk.rename(join(this.folder, staged), join(this.folder, name));
    }
    if (files.length > 0) await disk.syncFolder(this.folder);
  }

  /** Not before the first batch, so that a query that fails at once leaves nothing behind. */
  private async prepare(): Promise<void> {
    const { disk, receipt } = this.context;
    const owner = join(this.folder, this.ownerName);
    if (this.owned && (await disk.exists(owner))) this.prepared = true;
    else if (!this.owned) await disk.makeFolder(this.folder);
    else if (this.prepared || receipt !== undefined) throw this.missing();
    else await this.claim(owner);
  }

  // Of two queries that claim at once, each sees the other's file or is seen by it.
  private async claim(owner: string): Promise<void> {
    const { disk } = this.context;
    await disk.makeFolder(this.folder);
    await disk.writeNew(owner, []);
    try {
      this.refuseOthers(await disk.list(this.folder));
    } catch (error) {
      await disk.remove(owner);
      throw error;
    }
    await disk.syncFolder(this.folder);
    this.prepared = true;
  }

  private refuseOthers(names: readonly string[]): void {
    const { queryId, checkpoint } = this.context;
    const [other, extension, id] = names.map((name) => name !== this.ownerName && OWNER.exec(name)).find(Boolean) || [];
    if (other === undefined) return;
    const [cause, remedy] =
      id === queryId
        ? [
            `holds this query's output as ${extension}, not ${this.format.extension}`,
            `Keep to ${extension}, or write to a new folder.`,
          ]
        : [
            `holds the output of another query than the one in ${checkpoint}`,
            `Use the checkpoint that wrote it, or write to a new folder. To add to it anyway, which may repeat rows, remove ${join(this.folder, other)}.`,
          ];
    throw new MillraceError('OUTPUT_IN_USE', `${this.folder} ${cause}.\n${remedy}`);
  }

  private missing(): MillraceError {
    return new MillraceError(
      'OUTPUT_MISSING',
      `${this.folder} is not the folder that the checkpoint ${this.context.checkpoint} has written to, or it was removed, so it would lack the rows so far.\n` +
        `Put that folder back, or remove the checkpoint to start again. To go on without those rows, create the empty file ${join(this.folder, this.ownerName)}.`,
    );
  }
}
