import { parseDuration } from '../../base/duration.js';
import type { QueryPlan } from '../../engine/plan.js';
import type { StepMillis } from './status.js';
import type { TaskRecord } from './task-record.js';

const USUAL_LIMIT = 60_000;
// A server that stays away is reported again each minute, but the news that it is back can be held back as a repeat.
const ABSENCE_LAPSES = 180_000;

const DOING: Record<keyof StepMillis, string> = {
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
  /** Whether reading waits for input to come, so that a long read is only a quiet spell. */
  readonly readsPipe: boolean;
}

export function healthRuleOf(plan: QueryPlan, stuckAfter: string | undefined): HealthRule {
  return {
    limit: stuckAfter ? parseDuration(stuckAfter, 'MILLRACE_STUCK_AFTER') : USUAL_LIMIT,
    readsPipe: plan.source.type === 'pipe',
  };
}

/**
 * Says why a task is stuck, if it is: one step has outlasted the limit. Waiting for a trigger is no step. Nor is
 * recovery, which a restart would only begin again, unless it is waiting for a server.
 */
export function whyStuck(task: TaskRecord, { limit, readsPipe }: HealthRule, now: number): string | undefined {
  const { name, step } = task;
  const absent = task.absent && now - task.absent.lastSaid < ABSENCE_LAPSES ? task.absent : undefined;
  const waited = now - (step === 'recover' ? (absent?.since ?? now) : task.since);
  if (step === 'idle' || waited <= limit) return undefined;
  const who = name === undefined ? 'The query' : `The task ${name}`;
  const time = `${Math.round(waited / 1000)} s`;
  if (absent) return `${who} has waited for ${time}, and ${absent.server} is away.`;
  if (step === 'recover' || (step === 'read' && readsPipe)) return undefined;
  return `${who} has ${DOING[step]} for ${time}.`;
}
