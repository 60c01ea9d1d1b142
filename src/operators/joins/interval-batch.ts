import { countByte } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import { type ColumnBatch, namesOf, timesOf } from '../../columns/batch.js';
import { groupBySlot } from '../../columns/grouping.js';
import { invertPermutation } from '../../columns/reshape.js';
import { type IntervalTracer, type OperatorContext, PREFETCHED_KEYS, type Slot } from '../../contracts/operator.js';
import { loadRows } from '../load-rows.js';
import type { JoinMetadata } from '../metadata.js';
import { JoinOutput } from './join-output.js';
import { type IntervalRule, outerSidesOf } from './join-rule.js';
import { type Chunk, KeyRows, NO_CHUNKS, readChunks } from './key-rows.js';
import { Matcher } from './matcher.js';
import { ChunkKeys, RecordWriter } from './record-writer.js';
import { type HeaderColumns, RowEncoder } from './row-codec.js';
import { LEFT, RIGHT, type Side, sidesOf, untagged, validKeysOf } from './sides.js';

const NO_SLOTS: readonly Slot[] = [];

/** One batch of an interval join. Each key's rows are read, matched and written once, however many the batch has. */
export class IntervalBatch {
  readonly output: JoinOutput;
  /** By how much the batch has changed the number of rows that wait to be emitted unmatched. */
  addedWaiting = 0;
  private readonly rows: KeyRows;
  private readonly matcher: Matcher;
  private readonly writer: RecordWriter;
  private readonly encoders: readonly RowEncoder[];
  private readonly sides: Uint8Array;
  private readonly times: Float64Array;
  private readonly validKeys: Uint8Array | undefined;
  private readonly tracer: IntervalTracer | undefined;
  /** The input's rows, key by key. */
  private order: Uint32Array = new Uint32Array(0);

  constructor(
    private readonly input: ColumnBatch,
    private readonly rule: IntervalRule,
    stored: Pick<JoinMetadata, 'left' | 'right'>,
    private readonly context: OperatorContext<JoinMetadata>,
    private readonly limit: number,
  ) {
    const { columns } = rule;
    this.tracer = context.tracer?.intervalJoin({ input, stored, reach: [rule.after, rule.before], limit });
    this.rows = new KeyRows(context.store);
    this.sides = sidesOf(input, columns);
    const rights = countByte(this.sides, RIGHT, 0, input.length);
    this.output = new JoinOutput(this.rows, rule, stored, this.tracer, {
      expectedRows: Math.max(rights, input.length - rights),
      allocate: context.allocate,
    });
    this.matcher = new Matcher(this.rows, this.output, rule);
    this.writer = new RecordWriter(this.rows, this.output, rule, context.store, limit);
    this.encoders = [
      new RowEncoder(untagged(input, columns, LEFT), stored.left, headerColumnsOf(rule, LEFT)),
      new RowEncoder(untagged(input, columns, RIGHT), stored.right, headerColumnsOf(rule, RIGHT)),
    ];
    this.times = timesOf(input, columns.time) ?? new Float64Array(input.length);
    this.validKeys = validKeysOf(input, columns);
  }

  async join(): Promise<void> {
    const { input, context } = this;
    const { store, allocate } = context;
    const rowSlots = await loadRows(input, namesOf(this.rule.columns.key), context);
    const { slots, starts, targets } = groupBySlot(input, rowSlots, { time: undefined, wanted: [], allocate });
    this.order = invertPermutation(targets, allocate);
    // Loading may wait for the disk, so the keys that need chunks are put off, and their chunks are loaded together.
    const putOff = this.joinKeysWithoutChunks(slots, starts);
    const keys = new ChunkKeys();
    const indexes = putOff.map(({ group, chunks }) => chunks.map((chunk) => keys.add(store, slots[group], chunk)));
    const chunkSlots = await store.load(keys.bytes);
    for (const [i, { group }] of putOff.entries())
      this.joinKey(
        slots[group],
        starts[group],
        starts[group + 1],
        indexes[i].map((index) => chunkSlots[index]),
      );
  }

  async evict(): Promise<void> {
    const { rows, writer, limit } = this;
    const { store } = this.context;
    if (!outerSidesOf(this.rule.type).includes(true)) await store.expire(limit, false);
    else
      for (const slot of await store.loadDue(limit, false)) {
        rows.begin(slot);
        const chunks = this.addStored(slot);
        this.tracer?.loaded(slot, rows);
        this.addedWaiting += writer.evict(slot, chunks) - writer.countWaiting(0, rows.count);
      }
    await writer.writeNewChunks();
  }

  /** Gives the other keys, each with the chunks that it needs. */
  private joinKeysWithoutChunks(
    slots: Uint32Array,
    starts: Uint32Array,
  ): { group: number; chunks: readonly Chunk[] }[] {
    const { store } = this.context;
    const others: { group: number; chunks: readonly Chunk[] }[] = [];
    for (let group = 0; group < slots.length; group++) {
      if (group % PREFETCHED_KEYS === 0) store.prefetch(slots.subarray(group, group + PREFETCHED_KEYS));
      const chunks = this.chunksFor(slots[group], starts[group], starts[group + 1]);
      if (chunks.length === 0) this.joinKey(slots[group], starts[group], starts[group + 1], NO_SLOTS);
      else others.push({ group, chunks });
    }
    return others;
  }

  /** The chunks of a key in which its new rows, `from` up to `to` of `order`, may have a match. */
  private chunksFor(slot: Slot, from: number, to: number): readonly Chunk[] {
    const record = this.context.store.read(slot);
    const chunks = record ? readChunks(record) : NO_CHUNKS;
    if (chunks.length === 0 || this.validKeys?.[this.order[from]] === 0) return NO_CHUNKS;
    return this.chunksInReach(chunks, from, to);
  }

  private chunksInReach(chunks: readonly Chunk[], from: number, to: number): Chunk[] {
    const { order, sides, times } = this;
    const oldest = [NEVER, NEVER];
    const newest = [-NEVER, -NEVER];
    for (const row of order.subarray(from, to)) {
      oldest[sides[row]] = Math.min(oldest[sides[row]], times[row]);
      newest[sides[row]] = Math.max(newest[sides[row]], times[row]);
    }
    const reach = [this.rule.after, this.rule.before];
    return chunks.filter((chunk) => {
      const other = 1 - chunk.side;
      return (
        oldest[other] < NEVER &&
        oldest[other] <= chunk.newest + reach[chunk.side] &&
        chunk.oldest <= newest[other] + reach[other]
      );
    });
  }

  private joinKey(slot: Slot, from: number, to: number, chunkSlots: readonly Slot[]): void {
    const { rows, writer, order, sides } = this;
    rows.begin(slot);
    const loaded = chunkSlots.length === 0 ? undefined : chunkSlots.map((chunkSlot) => this.loadChunk(chunkSlot));
    const firstOwn = rows.count;
    const chunks = this.addStored(slot);
    const firstNew = rows.count;
    const waiting = writer.countWaiting(firstOwn, firstNew);
    for (let at = from; at < to; at++) {
      const row = order[at];
      const side = sides[row] as Side;
      const needsCells = writer.canMatchLater(side, this.times[row]) || this.tracer !== undefined;
      rows.addInput(side, this.times[row], needsCells ? this.encoders[side] : undefined, row);
    }
    this.tracer?.loaded(slot, rows);
    if (this.validKeys === undefined || this.validKeys[order[from]] === 1) this.matcher.match(firstNew);
    if (loaded) for (const chunk of loaded) this.saveChunk(chunk);
    this.addedWaiting += writer.writeKey(slot, firstOwn, chunks) - waiting;
  }

  private loadChunk(slot: Slot): LoadedChunk {
    const from = this.rows.count;
    this.addStored(slot);
    return { slot, from, to: this.rows.count, waiting: this.writer.countWaiting(from, this.rows.count) };
  }

  /** A chunk is written again only if a match has changed what becomes of one of its rows. */
  private saveChunk({ slot, from, to, waiting }: LoadedChunk): void {
    const { rows, writer } = this;
    let hasChanged = writer.countWaiting(from, to) !== waiting;
    for (let row = from; this.rule.type === 'semi' && row < to; row++) hasChanged ||= rows.isMatched(row);
    if (hasChanged) this.addedWaiting += writer.writeChunk(slot, from, to) - waiting;
  }

  /** Adds the rows of a record, if there is one, and gives its chunks. */
  private addStored(slot: Slot): readonly Chunk[] {
    const record = this.context.store.read(slot);
    if (!record) return NO_CHUNKS;
    const chunks = readChunks(record);
    this.rows.addStored(record);
    return chunks;
  }
}

/** Only a key of text is stored just as it came. A time that has no watermark may be null. */
function headerColumnsOf({ columns, keepsAll }: IntervalRule, side: Side): HeaderColumns {
  const { key, time } = columns.inputs[side];
  return { time: keepsAll ? undefined : time, key: key[0].type === 'string' ? key[0].name : undefined };
}

/** A chunk's rows in `KeyRows`, and how many of them were waiting. */
interface LoadedChunk {
  readonly slot: Slot;
  readonly from: number;
  readonly to: number;
  readonly waiting: number;
}
