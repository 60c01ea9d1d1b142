import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { BatchPlan } from '../checkpoint/records.js';
import type { ColumnBatch } from '../columns/batch.js';
import type { Reject, Warn } from '../contracts/context.js';
import type { Operator, OperatorContext } from '../contracts/operator.js';
import type { Shape } from '../contracts/source.js';
import { QueryState } from '../state/query-state.js';
import type { QueryPlan } from './plan.js';

export interface Output {
  readonly rows: ColumnBatch;
  readonly rejects: readonly Reject[];
}

/** A query's operators, one after another, and their state. */
export class Pipeline {
  readonly state: QueryState;
  private readonly plan: QueryPlan;
  private readonly warn: Warn;
  private shape: Shape;
  private operators: readonly Operator[];

  static async open(plan: QueryPlan, shape: Shape, checkpoint: Checkpoint, warn: Warn): Promise<Pipeline> {
    const operators = plan.operatorsFor(shape);
    const state = await QueryState.open(
      operators.flatMap((operator) => operator.state ?? []),
      checkpoint,
      warn,
    );
    return new Pipeline(plan, shape, operators, state, warn);
  }

  private constructor(plan: QueryPlan, shape: Shape, operators: readonly Operator[], state: QueryState, warn: Warn) {
    this.plan = plan;
    this.shape = shape;
    this.operators = operators;
    this.state = state;
    this.warn = warn;
  }

  /** A grown schema keeps the roles, and so the state. */
  fit(shape: Shape): void {
    if (shape !== this.shape) this.operators = this.plan.operatorsFor(shape);
    this.shape = shape;
  }

  async run(input: Output, { batchId, clock }: BatchPlan): Promise<Output> {
    const rejects = [...input.rejects];
    const context: OperatorContext = {
      batchId,
      clock,
      warn: this.warn,
      state: (spec) => this.state.storeOf(spec),
      reject: (row) => void rejects.push(row),
    };
    let { rows } = input;
    for (const operator of this.operators) rows = await operator.run(rows, context);
    return { rows, rejects };
  }
}
