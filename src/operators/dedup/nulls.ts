import { type ColumnBatch, columnNamed, fieldNamed } from '../../columns/batch.js';

/** Flags the rows that have a value or a word in any of these columns. Undefined if all rows do. */
export function flagFilledRows(batch: ColumnBatch, names: readonly string[]): Uint8Array | undefined {
  const masks = names
    .flatMap((name) => [name, fieldNamed(batch.fields, name, 'batch').words ?? []].flat())
    .map((name) => columnNamed(batch, name).valid);
  if (masks.length === 0 || !masks.every((valid) => valid !== undefined)) return undefined;
  const filled = new Uint8Array(batch.length);
  for (const valid of masks) for (let row = 0; row < filled.length; row++) filled[row] |= valid[row];
  return filled.includes(0) ? filled : undefined;
}
