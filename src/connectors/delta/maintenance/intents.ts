// A crash between the writing of a merged file and its commit would leave a file that no log names. So a hidden intent
// file first lists the files that are about to be written, each with its inputs.
import { posix } from 'node:path';
import type { OpenTable } from '../append.js';
import { readFile } from '../log/commits.js';
import type { Snapshot } from '../log/snapshot.js';
import { isOurFile } from '../provenance.js';

/** Names relative to the table. An intent file is a JSON list of these. */
type PlannedFile = { readonly name: string; readonly inputs: readonly string[] };

interface Intent {
  readonly files: readonly PlannedFile[];
  /** Whether a commit of the files may yet arrive: from an owner that was paused, or by a request that seemed to fail. */
  isInDoubt: boolean;
}

/** Keeps one task's intent files, and removes the merged files that will never be committed. */
export class Intents {
  private readonly prefix: string;
  /** By the intent file's name. Undefined until those of earlier runs are read. */
  private open: Map<string, Intent> | undefined;

  constructor(private readonly table: OpenTable) {
    const { queryId, task, name } = table.context;
    this.prefix = `${['.merging', queryId, task ?? [], name].flat().join('-')}-`;
  }

  async declare(files: readonly PlannedFile[]): Promise<Intent> {
    const name = `${this.prefix}${this.table.context.randomId()}.tmp`;
    const intent = { files, isInDoubt: false };
    this.open?.set(name, intent);
    await this.table.directory.write(name, [Buffer.from(JSON.stringify(files))]);
    return intent;
  }

  /** Call it while no merge of this process is under way. */
  async settle(): Promise<void> {
    const { log, directory, claim } = this.table;
    this.open ??= await this.recover();
    if (this.open.size === 0) return;
    const snapshot = await log.refresh();
    if (!snapshot || snapshot.metaData.id !== claim.tableId) return;
    for (const [name, { files, isInDoubt }] of this.open) {
      const uncommitted = files.filter((file) => !isLogged(snapshot, file.name));
      // No commit can follow once an input has gone, and this writer's own next merge sees to that.
      if (isInDoubt && uncommitted.some(({ inputs }) => inputs.every((input) => snapshot.files.has(input)))) continue;
      for (const file of uncommitted) await this.discard(file.name);
      await directory.remove(name);
      await log.storage.sync('');
      this.open.delete(name);
    }
  }

  /** Removes a file durably, or what there is of it. */
  private async discard(name: string): Promise<void> {
    const { storage } = this.table.log;
    const { dir, base } = posix.parse(name);
    await storage.sweep(dir, (found) => found === base);
    await storage.sync(dir);
  }

  private async recover(): Promise<Map<string, Intent>> {
    const { directory, log, context } = this.table;
    const intents = new Map<string, Intent>();
    for (const name of await directory.list(this.prefix))
      intents.set(name, { files: parseIntent(await readFile(log.storage, name)), isInDoubt: context.isShared });
    return intents;
  }
}

function isLogged({ files, tombstones }: Snapshot, name: string): boolean {
  return files.has(name) || tombstones.has(name);
}

/** An intent that is torn was never acted on. */
function parseIntent(bytes: Buffer | undefined): PlannedFile[] {
  try {
    return (JSON.parse(String(bytes)) as PlannedFile[]).filter(
      ({ name, inputs }) => isOurFile(name) && Array.isArray(inputs),
    );
  } catch {
    return [];
  }
}
