import type { RowOrigin } from '../../columns/batch.js';
import { rowsWhere } from '../../columns/reshape.js';
import type { Reject } from '../../contracts/context.js';
import type { DecodedChunk } from '../../formats/decoding/chunk.js';
import { weighInput } from './batch-limits.js';
import type { Chunk, Decoding } from './read-ahead.js';

/** The records `from` up to `to` of a chunk, whose `lines` count from `line`. */
export interface Part<C> {
  readonly chunk: C;
  readonly decoded: Pick<DecodedChunk, 'count' | 'starts' | 'lines' | 'rejects'>;
  readonly from: number;
  readonly to: number;
  readonly line: number;
}

/** What a batch takes of an item: the records from where the last batch stopped, up to `to`. */
export type Taking<C extends Chunk> = {
  readonly item: Decoding<C>;
  readonly decoded: DecodedChunk;
  readonly to: number;
};

/** Sources know only chunks. For a section, what the chunk has before it, in it and after it count as a record each. */
export function partOf<C extends Chunk>({ item, decoded, to }: Taking<C>): Part<C> {
  const { chunk, section, taken: from, line = 0 } = item;
  if (!section) return { chunk, decoded, from, to, line };
  const before = section.from > 0 || from > 0 ? [from] : [];
  const after = section.to < chunk.size || to < decoded.count ? [to] : [];
  const bounds = [...before, from, to, ...after];
  const pick = (all: Uint32Array): Uint32Array => Uint32Array.from(bounds, (record) => all[record]);
  const outline = { count: bounds.length - 1, starts: pick(decoded.starts), lines: pick(decoded.lines), rejects: [] };
  return { chunk, decoded: outline, from: before.length, to: before.length + 1, line };
}

/** What the taken records count for, against a batch's `inputBytes`. */
export function inputOf({ item, decoded, to }: Taking<Chunk>): number {
  const cells = decoded.count * (decoded.columns.length + decoded.profiles.size);
  return weighInput(item.size, cells) * ((to - item.taken) / (decoded.count || 1));
}

/** A file that does not fit waits for a batch of its own. */
export function withoutCutFile<C extends Chunk>(takings: Taking<C>[], split: string): Taking<C>[] {
  const first = takings.findIndex(({ item }) => item.chunk.split === split);
  return first > 0 ? takings.slice(0, first) : takings;
}

/** Moves an item past its taken records. Returns the rows of these that are not rejected, unless that is all. */
export function takeRecords<C extends Chunk>(
  { item, decoded, to }: Taking<C>,
  rejects: Reject[],
): Uint32Array | undefined {
  const from = item.taken;
  const refused = new Set<number>();
  for (; decoded.rejects[item.rejectsTaken]?.record < to; item.rejectsTaken++) {
    const { record, message, raw, startError, isGap } = decoded.rejects[item.rejectsTaken];
    const origin = originOf(item, decoded, record);
    rejects.push(
      isGap
        ? { kind: 'gap', reason: message, origin }
        : { kind: 'unreadable', reason: message, origin, raw, startError },
    );
    refused.add(record - from);
  }
  item.taken = to;
  return refused.size > 0 ? rowsWhere(to - from, (row) => !refused.has(row)) : undefined;
}

export function originsOf(
  { source, envelopeAt }: Chunk,
  line: number,
  lines: Uint32Array,
): (record: number) => RowOrigin {
  return (record) => ({ source, line: line + lines[record] + 1, envelopeAt });
}

export function originOf(item: Decoding<Chunk>, decoded: DecodedChunk, record: number): RowOrigin {
  return originsOf(item.chunk, item.line ?? 0, decoded.lines)(record);
}
