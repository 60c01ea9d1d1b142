import { parseDuration } from '../../base/duration.js';
import type { QueryPlan } from '../../engine/plan.js';
import type { StepMillis } from './api.js';
import type { TaskMetrics } from './task-metrics.js';

const DEFAULT_LIMIT_MILLIS = 60_000;
// An outage is reported again each minute. It has to expire, since the report of its end may be suppressed as a repeat.
const OUTAGE_EXPIRY_MILLIS = 180_000;

const ACTIVITIES: Record<keyof StepMillis, string> = {
  read: 'waited for its source',
  plan: 'been writing a plan to its checkpoint',
  compute: 'been running its operators on one batch',
  stage: 'waited for its sinks and its state to take a batch',
  commit: 'been writing a commit to its checkpoint',
  publish: 'waited for its sinks to publish a batch',
};

export interface HealthRule {
  /** The longest that one step may take. */
  readonly limit: number;
  /** Whether the source blocks until input comes, so that a long read is no sign of trouble. */
  readonly readsPipe: boolean;
}

export function healthRuleOf(plan: QueryPlan, stuckAfter: string | undefined): HealthRule {
  return {
    limit: stuckAfter ? parseDuration(stuckAfter, 'MILLRACE_STUCK_AFTER') : DEFAULT_LIMIT_MILLIS,
    readsPipe: plan.sources.some(({ source }) => source.type === 'pipe'),
  };
}

/**
 * Says why a task is stuck, if it is: one step has outlasted the limit. Waiting for a trigger does not count. Nor does
 * recovery, which a restart would only begin again, unless it waits for a server that is down.
 */
export function whyStuck(task: TaskMetrics, { limit, readsPipe }: HealthRule, now: number): string | undefined {
  const { name, step } = task;
  const outage = task.outage && now - task.outage.reportedAt < OUTAGE_EXPIRY_MILLIS ? task.outage : undefined;
  const waited = now - (step === 'recover' ? (outage?.since ?? now) : task.since);
  if (step === 'idle' || waited <= limit) return undefined;
  const who = name === undefined ? 'The query' : `The task ${name}`;
  const time = `${Math.round(waited / 1000)} s`;
  if (outage) return `${who} has waited for ${time}, and ${outage.server} is away.`;
  if (step === 'recover' || (step === 'read' && readsPipe)) return undefined;
  return `${who} has ${ACTIVITIES[step]} for ${time}.`;
}
