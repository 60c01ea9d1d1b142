import { MillraceError, messageOf } from '../../../base/errors.js';
import { printable } from '../../../base/text.js';
import { ACTION_KINDS, type Action, toAction } from './actions.js';
import { readFile } from './commits.js';
import { type CheckpointFiles, damagedLog, LAST_CHECKPOINT, type LogStorage } from './files.js';

/** Gives a checkpoint's actions to `apply`, a row group at a time. False if one of its files has gone. */
export async function readCheckpoint(
  storage: LogStorage,
  { files }: CheckpointFiles,
  apply: (actions: readonly Action[]) => void,
): Promise<boolean> {
  for (const name of files) {
    const bytes = await readFile(storage, name);
    if (!bytes) return false;
    try {
      for await (const actions of rowGroupsOf(new Uint8Array(bytes).buffer)) apply(actions);
    } catch (error) {
      if (error instanceof MillraceError) throw error;
      throw damagedLog(storage, name, `is damaged (${printable(messageOf(error))})`, error);
    }
  }
  return true;
}

async function* rowGroupsOf(file: ArrayBuffer): AsyncGenerator<Action[]> {
  const { parquetMetadata, parquetReadObjects, parquetSchema } = await import('hyparquet');
  const { decompressors } = await import('../../../formats/parquet/codecs.js');
  const metadata = parquetMetadata(file);
  const names = parquetSchema(metadata).children.map(({ element }) => element.name);
  const columns = ACTION_KINDS.filter((kind) => kind !== 'commitInfo' && names.includes(kind));
  for (const group of metadata.row_groups) {
    const compressors = await decompressors(new Set(group.columns.flatMap((chunk) => chunk.meta_data?.codec ?? [])));
    const alone = { ...metadata, row_groups: [group], num_rows: group.num_rows };
    yield (await parquetReadObjects({ file, metadata: alone, columns, compressors })).map(toAction);
  }
}

/** The version in `_last_checkpoint`, which is only a hint. 0 if there is none. */
export async function hintedCheckpoint(storage: LogStorage): Promise<number> {
  const text = (await readFile(storage, LAST_CHECKPOINT))?.toString() ?? '';
  return Number(/"version"\s*:\s*(\d{1,15})\b/.exec(text)?.[1] ?? 0);
}
