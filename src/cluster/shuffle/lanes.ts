import type { PartitionFetcher } from '../../connectors/kafka/client/fetcher.js';
import type { Positions, Range } from '../../contracts/source.js';

/** Decides what becomes of a partition's records. */
export interface LaneConsumer {
  /** Whether a fetch may be made for this lane. */
  wants(lane: number): boolean;
  laneOf(value: Buffer | null, offset: number): number;
  /** False leaves the record in the topic, to be offered again. */
  take(lane: number, value: Buffer | null, offset: number): boolean;
}

/**
 * The positions in one partition of a repartition topic. A lane is the records of one sender, or all records if those of
 * rows name no sender. Lanes at one offset share a fetcher, and the lowest offset is read first, so lanes that have
 * parted come together again as soon as they may.
 *
 * The partition's split stores the lowest position. Only a lane that is beyond it has a split of its own.
 */
export class Lanes {
  /** The next offset to read in each lane. */
  positions: number[];
  private ends: readonly number[];
  /** By the offset that each reads next. */
  private readonly fetchers = new Map<number, PartitionFetcher>();

  constructor(
    private readonly split: string,
    count: number,
    stored: Positions<number>,
    private readonly open: (from: number, to: number) => PartitionFetcher,
  ) {
    this.positions = Array.from(
      { length: count },
      (_, lane) => stored.get(this.splitOf(lane)) ?? stored.get(split) ?? 0,
    );
    this.ends = [...this.positions];
  }

  get lowest(): number {
    return Math.min(...this.positions);
  }

  get highest(): number {
    return Math.max(...this.positions);
  }

  hasMore(lane: number): boolean {
    return this.positions[lane] < this.ends[lane];
  }

  /** Lets every lane be read up to `end`. What was fetched before is dropped, since the log may have been truncated. */
  extendTo(end: number): void {
    this.ends = this.positions.map(() => end);
    this.fetchers.clear();
  }

  /** Lets just the records of an earlier batch be read. */
  rewindTo(ranges: readonly Range<number>[]): void {
    const bySplit = new Map(ranges.map((range) => [range.split, range]));
    const own = this.positions.map((_, lane) => bySplit.get(this.splitOf(lane)) ?? ranges[0]);
    this.positions = own.map(({ from }) => from);
    this.ends = own.map(({ to }) => to);
    this.fetchers.clear();
  }

  /** What has been read since the lanes were at `before`. */
  readSince(before: readonly number[]): { ranges: Range<number>[]; moved: Positions<number | null> } {
    const shared = { split: this.split, from: Math.min(...before), to: this.lowest };
    const apart = this.positions
      .map((to, lane) => ({ split: this.splitOf(lane), from: before[lane], to }))
      .filter(({ from, to }) => from !== shared.from || to !== shared.to);
    const moved = apart.map(({ split, to }) => [split, to === shared.to ? null : to] as const);
    return { ranges: [shared, ...apart], moved: new Map([[shared.split, shared.to], ...moved]) };
  }

  /** The lowest offset at which a lane that is wanted has more. Infinite if there is none. */
  nextOffset(wants: LaneConsumer['wants']): number {
    return this.positions.reduce(
      (lowest, position, lane) => (position < lowest && this.hasMore(lane) && wants(lane) ? position : lowest),
      Number.POSITIVE_INFINITY,
    );
  }

  /** Reads one record, or waits for one fetch. Gives the bytes read, or undefined if no lane that is wanted has more. */
  async step(consumer: LaneConsumer): Promise<number | undefined> {
    const from = this.nextOffset((lane) => consumer.wants(lane));
    if (!Number.isFinite(from)) return undefined;
    const fetcher = this.fetchers.get(from) ?? this.open(from, Math.max(...this.ends));
    if (!fetcher.next()) {
      await fetcher.refill();
      this.follow(fetcher, from);
      return 0;
    }
    const { value, valueLength, offset } = fetcher.record;
    const lane = consumer.laneOf(value, offset);
    const isUnread = from <= this.positions[lane] && this.positions[lane] <= offset && offset < this.ends[lane];
    const isLeft = isUnread && !consumer.take(lane, value, offset);
    this.follow(fetcher, from);
    if (isLeft) this.positions[lane] = offset;
    return valueLength;
  }

  /** Moves the lanes that a fetcher has passed since it was at `from`. */
  private follow(fetcher: PartitionFetcher, from: number): void {
    const { positions, fetchers, ends } = this;
    for (const [lane, position] of positions.entries())
      if (from <= position && position < fetcher.offset && this.hasMore(lane))
        positions[lane] = Math.min(fetcher.offset, ends[lane]);
    fetchers.set(fetcher.offset, fetcher);
    for (const [offset, each] of fetchers)
      if (each.offset !== offset || !positions.includes(offset)) fetchers.delete(offset);
  }

  private splitOf(lane: number): string {
    return `${this.split} from sender ${lane}`;
  }
}
