import { fenced } from '../base/errors.js';
import { type Json, sameJson } from '../base/json.js';
import { putIfAbsent, readDocument } from '../checkpoint/documents.js';
import { KafkaReader } from '../connectors/kafka/reader.js';
import type { Source, SourceReader } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import type { QueryPlan } from '../engine/plan.js';
import { checkPartitions, type GroupMetadata, inferrerOf, topicOf } from './group-metadata.js';

type Known = { readonly learnt: Json };

interface Reading {
  readonly partition: number;
  /** The group's checkpoint. Absent where old batches are only read again. */
  readonly root: Storage | undefined;
  onOpen(reader: KafkaReader): void;
}

/** The source of a task of the first stage: one partition of the job's topic. */
export function partitionSource(
  plan: QueryPlan,
  metadata: GroupMetadata,
  { partition, root, onOpen }: Reading,
): Source {
  return {
    ...plan.source,
    async open(context) {
      const schemas = root && !('columns' in plan.schema) ? await SchemaLog.open(root, plan, metadata) : undefined;
      const readerState = { ...((context.readerState ?? metadata.readerState) as object), ...schemas?.current };
      const label = context.label && `millrace-${plan.name ?? metadata.group}`;
      const reader = await KafkaReader.open(
        topicOf(plan),
        { ...context, label, readerState },
        {
          partition,
          start: metadata.start?.[partition],
          hasRead: Boolean(context.readerState),
          checkCount: (found) => checkPartitions(metadata, found, plan.checkpoint ?? ''),
        },
      );
      onOpen(reader);
      return schemas?.around(reader) ?? reader;
    },
  };
}

/**
 * `schemas/N`: the steps by which an inferred schema has grown since the charter. A task that learns something proposes
 * the next step. If another has taken that step otherwise, it starts again from there, so no column gets two types.
 */
class SchemaLog {
  /** The one that the reader decodes by. */
  private at: number;

  static async open(root: Storage, plan: QueryPlan, metadata: GroupMetadata): Promise<SchemaLog> {
    const steps = [{ learnt: (metadata.readerState as Known).learnt }];
    for (;;) {
      const step = await readDocument<Known>(root, `schemas/${steps.length}`);
      if (!step) return new SchemaLog(root, plan, steps);
      steps.push(step);
    }
  }

  private constructor(
    private readonly root: Storage,
    private readonly plan: QueryPlan,
    private readonly steps: Known[],
  ) {
    this.at = steps.length - 1;
  }

  get current(): Known {
    return this.steps[this.at];
  }

  around(reader: KafkaReader): SourceReader {
    return {
      get resolvedSchema() {
        return reader.resolvedSchema;
      },
      get finished() {
        return reader.finished;
      },
      poll: (mode) => reader.poll(mode),
      next: async () => {
        const batch = await reader.next();
        if (batch) await this.propose(batch.readerState as Known);
        return batch;
      },
      replay: (planned) => {
        this.at = Math.max(
          0,
          this.steps.findIndex((step) => this.areAlike(step, planned.readerState as Known)),
        );
        return reader.replay(planned);
      },
      committed: (moved) => reader.committed(moved),
      close: () => reader.close(),
    };
  }

  private async propose({ learnt }: Known): Promise<void> {
    if (this.areAlike(this.current, { learnt })) return;
    this.at++;
    this.steps[this.at] ??= await putIfAbsent(this.root, `schemas/${this.at}`, { learnt });
    if (!this.areAlike(this.current, { learnt })) throw fenced('Another task has extended the schema first');
  }

  /** As this run's options complete them. */
  private areAlike(a: Known, b: Known): boolean {
    return sameJson(inferrerOf(this.plan, a).learnt, inferrerOf(this.plan, b).learnt);
  }
}
