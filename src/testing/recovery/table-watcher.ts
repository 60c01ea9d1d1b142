import { join } from 'node:path';
import { messageOf } from '../../base/errors.js';
import { LOG_FOLDER, type LogStorage } from '../../connectors/delta/log/files.js';
import { loadSnapshot } from '../../connectors/delta/log/replay.js';
import { FolderWatcher, type VisibleFiles } from './folder-watcher.js';
import { Violation } from './violations.js';

const LOG_PREFIX = `${LOG_FOLDER}/`;

/** Watches a Delta table as a reader would: by its log. */
export class TableWatcher extends FolderWatcher {
  /** The log that was read last, and its live files. */
  private last: { readonly log: VisibleFiles; readonly live: readonly string[] } = { log: [], live: [] };

  /** What a crash leaves in the log's folder expires with the log. */
  override get staged(): string[] {
    return super.staged.filter((path) => !path.startsWith(LOG_PREFIX));
  }

  /** Nobody may take files out of a table. */
  override consume(): void {}

  protected override async rowsOf(files: VisibleFiles): Promise<string[]> {
    const byName = new Map(files);
    const live = await this.liveFiles(files.filter(([path]) => path.startsWith(LOG_PREFIX)));
    return super.rowsOf(
      live.map((name) => {
        const bytes = byName.get(name);
        if (!bytes) throw new Violation(`The log names ${join(this.folder, name)}, and a reader did not find it.`);
        return [name, bytes];
      }),
    );
  }

  private async liveFiles(log: VisibleFiles): Promise<readonly string[]> {
    const { last } = this;
    if (log.length === last.log.length && log.every(([, bytes], i) => bytes === last.log[i][1])) return last.live;
    const byName = new Map(log);
    async function* chunksOf(bytes: Buffer): AsyncGenerator<Uint8Array> {
      yield bytes;
    }
    const storage: LogStorage = {
      locate: (name) => join(this.folder, name),
      list: async () => log.map(([path]) => path.slice(LOG_PREFIX.length)),
      read: async (name) => (byName.has(name) ? chunksOf(byName.get(name) as Buffer) : undefined),
    };
    const snapshot = await loadSnapshot(storage).catch((error) => {
      throw new Violation(`A reader could not read the log of ${this.folder}: ${messageOf(error)}`);
    });
    this.last = { log, live: [...(snapshot?.files.keys() ?? [])] };
    return this.last.live;
  }
}
