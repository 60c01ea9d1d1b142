import { quote } from '../base/text.js';
import { originPrefix } from '../columns/batch.js';
import type { PollMode, SourceContext, SourceReader } from '../contracts/source.js';
import type { SourcePlan } from './plan.js';

/** Warns, once in a run, if a backfill gets input after its end. A backfill may well be deleted by then, which is no fault. */
export class LateInputWatcher {
  private reader: SourceReader | undefined;
  private looking: Promise<void> | undefined;
  private isDone = false;

  constructor(
    private readonly plan: SourcePlan,
    private readonly context: SourceContext,
  ) {}

  /** A query that keeps running does not wait for the answer, since the backfill's server may be gone for good. */
  async look(mode: PollMode): Promise<void> {
    if (this.isDone) return;
    this.looking ??= this.lookOnce(mode)
      .catch(() => this.finish())
      .finally(() => {
        this.looking = undefined;
      });
    if (mode !== 'now') await this.looking;
  }

  async close(): Promise<void> {
    await this.looking;
    await this.finish();
  }

  private async lookOnce(mode: PollMode): Promise<void> {
    const { plan, context } = this;
    const ignore = async (): Promise<void> => undefined;
    this.reader ??= await plan.source.open({ ...context, label: undefined, warn: ignore, pin: ignore });
    await this.reader.poll(mode);
    for (let batch = await this.reader.next(); batch; batch = await this.reader.next()) {
      if (batch.rows.length + batch.rejects.length === 0) continue;
      const origin = batch.rows.length > 0 ? batch.rows.originOf?.(0) : batch.rejects[0].origin;
      context.warn(
        `late backfill ${plan.name}`,
        `${originPrefix(origin)}this input came to ${quote(plan.name)} after the job had read that source to its end, and is not read. To follow it for good, use union in place of concat, or in SQL a table that is not bounded.`,
      );
      return this.finish();
    }
  }

  private async finish(): Promise<void> {
    const { reader } = this;
    this.isDone = true;
    this.reader = undefined;
    await reader?.close();
  }
}
