import { MillraceError } from '../../base/errors.js';
import type { Json } from '../../base/json.js';
import { quote } from '../../base/text.js';
import type { SourceContext } from '../../contracts/source.js';
import { splitOf } from './lanes.js';
import type { KafkaSourceOptions } from './options.js';
import type { Gap } from './partition-records.js';
import type { Topic } from './topic.js';

/** The topic that positions are of, and the address at which it was reached. */
export type Origin = { readonly id: string; readonly brokers: string };
type Pinned = Origin & { readonly startAt: string | number; readonly offsets: readonly number[] };

export function originOf({ memory, pinned }: SourceContext): Origin | undefined {
  return (memory as { origin?: Origin } | undefined)?.origin ?? (pinned as Pinned | undefined);
}

/** Where each partition is to be read next, and what it means when that is no longer there. */
export class Offsets {
  /** By partition, after the batches so far. Undefined for one that starts wherever it starts. */
  readonly next: (number | undefined)[] = [];
  /** Of the topic that these are of. */
  id: string | undefined;
  private readonly topic: Topic;
  private readonly options: KafkaSourceOptions;
  private readonly context: SourceContext;

  constructor(topic: Topic, options: KafkaSourceOptions, context: SourceContext) {
    this.topic = topic;
    this.options = options;
    this.context = context;
    this.id = context.memory === undefined ? undefined : originOf(context)?.id;
    for (const [split, offset] of context.positions) this.next[partitionOf(split)] = offset as number;
  }

  /** For a new checkpoint. The start is stored at once, or a restart before the first batch would skip records. */
  async settleStart(): Promise<void> {
    const { topic, context } = this;
    const { startAt: given = 'earliest' } = this.options;
    const startAt = typeof given === 'string' ? given : Math.ceil(Number(given.timestamp));
    if (this.id !== undefined || startAt === 'earliest') return;
    const find = async (): Promise<Pinned> => {
      const { id } = await topic.describe();
      const pinned = context.pinned as Pinned | undefined;
      if (pinned?.id === id && pinned.startAt === startAt) return pinned;
      // The ends first, since a record of that time may come between the two questions.
      const ends = await topic.offsets('end');
      const found = typeof startAt === 'number' ? await topic.offsets(startAt) : [];
      return {
        id,
        brokers: topic.cluster.name,
        startAt,
        offsets: ends.map((end, partition) => (found[partition] >= 0 ? found[partition] : end)),
      };
    };
    const start = await topic.cluster.patiently(find);
    if (start !== context.pinned) await context.pin(start as Json);
    this.id = start.id;
    this.next.push(...start.offsets);
  }

  /** A broker that is upgraded gives its topics their first ids, and they are still the same topics. */
  isOf(id: string): boolean {
    return this.id === undefined || id === this.id || (this.id.endsWith('/') && id.startsWith(this.id));
  }

  /** Throws, unless the user has said to go on. Then it gives the reason to record. */
  replaced(): string {
    return this.lose(
      `The topic ${quote(this.topic.name)} is not the one that the checkpoint has read: it was deleted and made again, or this is another cluster`,
      'read this one from its start',
    );
  }

  shortened(partition: number, end: number): string {
    const split = splitOf(this.topic, partition);
    return this.lose(
      `${split} ends at offset ${end}, and was read up to ${this.next[partition]}: it was made again, or has lost records`,
      'read it from its start',
    );
  }

  gap({ partition, from, to, cause }: Gap): string {
    return this.lose(
      `${splitOf(this.topic, partition)}: offsets ${from} to ${to - 1} are still to be read, and ${cause}`,
      'go on without them',
    );
  }

  private lose(fault: string, wayOn: string): string {
    if (!this.options.skipMissing)
      throw new MillraceError(
        'INPUT_GONE',
        `${fault}.\nTo ${wayOn}, use --skip-missing (the option skipMissing). Or start again with a new checkpoint.`,
      );
    this.context.warn(fault, `${fault}. The query will ${wayOn}.`);
    return `${fault}; the query was told to ${wayOn}`;
  }
}

export function partitionOf(split: string): number {
  return Number.parseInt(split.slice(split.lastIndexOf('[') + 1), 10);
}
