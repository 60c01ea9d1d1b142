import { type ColumnBatch, NO_BYTES, type TextColumn } from '../columns/batch.js';
import { encodeKeys, onlyStringOf } from '../columns/keys.js';
import { findRepeats } from '../columns/repeats.js';
import { gather, usedCodes } from '../columns/reshape.js';
import type { OperatorContext } from '../contracts/operator.js';

type Context = Pick<OperatorContext, 'store' | 'allocate'>;

interface LoadOptions {
  /** Whether the key is the whole row of an inferred schema, which may gain columns later. */
  readonly mayGrow?: boolean;
  /** Whether a batch tends to have many rows of a key, so that it pays to look each key up only once. */
  readonly oftenRepeat?: boolean;
}

/** Gives each row the slot of its key in the operator's store. */
export async function loadRows(
  batch: ColumnBatch,
  key: readonly string[],
  context: Context,
  { mayGrow, oftenRepeat }: LoadOptions = {},
): Promise<Uint32Array> {
  const { store, allocate } = context;
  const column = mayGrow ? undefined : onlyStringOf(batch, key);
  if (column) return loadStrings(column, context);
  if (!oftenRepeat) return store.load(encodeKeys(batch, key, { mayGrow, allocate }), allocate);
  const { rows, indexes } = findRepeats(batch, key, allocate);
  return gather(await store.load(encodeKeys(batch, key, { rows, mayGrow, allocate }), allocate), indexes, allocate);
}

/** Looks the keys up in the dictionary's order. That reads each once and in sequence, however the rows were sorted. */
async function loadStrings(column: TextColumn, { store, allocate }: Context): Promise<Uint32Array> {
  const { dictionary, values } = column;
  const codes = usedCodes(column, allocate);
  const slots = await store.load({ dictionary, codes }, allocate);
  let slotsByCode = slots;
  if (codes.length < dictionary.ends.length) {
    slotsByCode = allocate(NO_BYTES.ends, dictionary.ends.length);
    scatterInto(slotsByCode, codes, slots);
  }
  allocate.free?.(codes);
  const rowSlots = gather(slotsByCode, values, allocate);
  allocate.free?.(slots, slotsByCode);
  return rowSlots;
}

function scatterInto(target: Uint32Array, indexes: Uint32Array, values: Uint32Array): void {
  for (let i = 0; i < indexes.length; i++) target[indexes[i]] = values[i];
}
