import { bufferOf, copyInto } from '../base/bytes.js';
import { type Column, type Dictionary, nanosIn } from './batch.js';
import { mapArrays } from './reshape.js';
import { type Allocate, allocateFresh } from './scratch.js';

/** The bytes that `shareColumns` needs at most. */
export function sharedBytesOf(columns: readonly Column[]): number {
  return columns.flatMap(arraysOf).reduce((sum, { byteLength }) => sum + byteLength + 8, 0);
}

/** The arrays that are large in a dense column. */
export function arraysOf(column: Column): ArrayBufferView[] {
  const { data, ends, hashes } = column.kind === 'text' ? column.dictionary : ({} as Partial<Dictionary>);
  return [column.values, column.valid, nanosIn(column), data, ends, hashes].filter((array) => array !== undefined);
}

/** Gives one array after another in `shared`, which a message to another thread does not copy. If it is full, new ones. */
export function allocatorIn(shared: Buffer): Allocate {
  let used = 0;
  return (like, length) => {
    const start = 8 * Math.ceil(used / 8);
    if (start + length * like.BYTES_PER_ELEMENT > shared.length) return allocateFresh(like, length);
    used = start + length * like.BYTES_PER_ELEMENT;
    const kind = (like instanceof Uint8Array ? Uint8Array : like.constructor) as new (
      ...place: unknown[]
    ) => typeof like;
    return new kind(shared.buffer, start, length);
  };
}

/** Copies dense columns into `shared`, without their hashes. */
export function shareColumns(columns: readonly Column[], shared: Buffer): Column[] {
  const allocate = allocatorIn(shared);
  const share = <T extends Column['values']>(array: T): T => {
    const copy = allocate(array, array.length);
    copyInto(bufferOf(copy), 0, bufferOf(array));
    return copy;
  };
  return columns.map((column) => {
    const copy = mapArrays(column, share);
    if (copy.kind !== 'text') return copy;
    return { ...copy, dictionary: { data: share(copy.dictionary.data), ends: share(copy.dictionary.ends) } };
  });
}
