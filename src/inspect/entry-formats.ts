import { join } from 'node:path';
import { MillraceError } from '../base/errors.js';
import type { Field } from '../columns/batch.js';
import type { Disk } from '../contracts/storage.js';
import { encodeParquet } from '../formats/parquet/write.js';
import { ExactWriter } from '../operators/stored-rows.js';
import { writeAtomically } from '../storage/storage.js';
import type { Entry } from './state-entries.js';
import type { Held } from './stored-state.js';
import { shownKey, stateJson, stateText, timeText } from './values.js';

const FILE_ROWS = 1 << 19;
const FILE_CHARACTERS = 1 << 27;

const COLUMNS: readonly Field[] = [
  { name: 'operator', type: 'string', nullable: false },
  { name: 'key', type: 'string', nullable: false },
  { name: 'value', type: 'json', nullable: true },
  { name: 'timers', type: 'json', nullable: true },
];

export function entryJson({ task, operator, key, held, change }: Entry): string {
  return stateJson({
    operator,
    key,
    value: held?.value ?? null,
    timers: held?.timers.length ? held.timers : undefined,
    removed: held ? undefined : true,
    batchId: change?.batchId,
    task,
  });
}

export function entryText({ operator, layout, key, held, change }: Entry): string {
  const textOf = (each: Held | undefined): string =>
    stateText(layout, each?.value) + (each?.timers.length ? `, timers ${each.timers.map(timeText).join(' ')}` : '');
  const [batch, before] = change ? [`batch ${change.batchId}  `, `${textOf(change.before)} -> `] : ['', ''];
  return `${batch}${operator}  ${shownKey(layout, key)}  ${before}${textOf(held)}`;
}

/** Writes entries as Parquet files into a folder that is empty, and returns their number. */
export async function exportEntries(
  entries: AsyncIterable<Entry>,
  folder: string,
  { disk, withBatches }: { disk: Disk; withBatches: boolean },
): Promise<number> {
  if ((await disk.list(folder)).length > 0)
    throw new MillraceError('OUTPUT_IN_USE', `${folder} is not empty. Export into a new folder.`);
  const fields = withBatches ? [...COLUMNS, { name: 'batchId', type: 'int', nullable: false } as const] : COLUMNS;
  let out = new ExactWriter(fields);
  let characters = 0;
  let files = 0;
  let count = 0;
  const flush = async (): Promise<void> => {
    await disk.makeFolder(folder);
    const path = join(folder, `state-${String(files++).padStart(5, '0')}.parquet`);
    await writeAtomically(disk, path, encodeParquet(out.finish()));
    [out, characters] = [new ExactWriter(fields), 0];
  };
  for await (const { operator, key, held, change } of entries) {
    if (out.rows.length >= FILE_ROWS || characters >= FILE_CHARACTERS) await flush();
    const keyText = typeof key === 'string' ? key : stateJson(key);
    const value = held?.value === undefined ? null : stateJson(held.value);
    const timers = held?.timers.length ? stateJson(held.timers) : null;
    out.rows.addCells([operator, keyText, value, timers, ...(change ? [change.batchId] : [])]);
    characters += keyText.length + (value?.length ?? 0);
    count++;
  }
  await flush();
  return count;
}
