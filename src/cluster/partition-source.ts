import { fenced } from '../base/errors.js';
import { type Json, sameJson } from '../base/json.js';
import { putIfAbsent, readDocument } from '../checkpoint/documents.js';
import { KafkaReader } from '../connectors/kafka/source/reader.js';
import type { Source } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import type { QueryPlan } from '../engine/plan.js';
import { checkPartitions, type GroupMetadata, inferrerOf, sourceOptionsOf } from './group-metadata.js';

type Known = { readonly learnt: Json };

/** The source of a first-stage task: one partition of the job's topic. Without `root`, it can only read old batches again. */
export function partitionSource(
  plan: QueryPlan,
  metadata: GroupMetadata,
  partition: number,
  root: Storage | undefined,
): Source {
  return {
    ...plan.source,
    async open(context) {
      const schemas = root && plan.schema.kind === 'inferred' ? await SchemaLog.open(root, plan, metadata) : undefined;
      const readerState = { ...((context.readerState ?? metadata.readerState) as object), ...schemas?.current };
      const label = context.label && `millrace-${plan.name ?? metadata.group}`;
      return KafkaReader.open(
        sourceOptionsOf(plan),
        { ...context, label, readerState },
        {
          partition,
          start: metadata.start?.[partition],
          hasRead: Boolean(context.readerState),
          schemaLog: schemas,
          checkCount: (found) => checkPartitions(metadata, found, plan.checkpoint ?? ''),
        },
      );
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

  rewindTo(planned: Known): void {
    this.at = Math.max(
      0,
      this.steps.findIndex((step) => this.areAlike(step, planned)),
    );
  }

  async propose({ learnt }: Known): Promise<void> {
    if (this.areAlike(this.current, { learnt })) return;
    this.at++;
    this.steps[this.at] ??= await putIfAbsent(this.root, `schemas/${this.at}`, { learnt });
    if (!this.areAlike(this.current, { learnt })) throw fenced('Another task has extended the schema first');
  }

  /** As this run's options complete them. */
  private areAlike(a: Known, b: Known): boolean {
    return sameJson(inferrerOf(this.plan, a).inferred, inferrerOf(this.plan, b).inferred);
  }
}
