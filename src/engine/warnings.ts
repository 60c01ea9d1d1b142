import { logWarning } from '../base/log.js';
import { plural } from '../base/text.js';
import type { Environment, TaskMonitor, Warn } from '../contracts/context.js';

const QUIET_MILLIS = 60_000;
const MAX_TOPICS = 1000;

/** Gives a function that is true for each topic at most once a minute. */
export function onceAMinute(scheduler: Environment['scheduler']): (topic: string) => boolean {
  const lastSaid = new Map<string, number>();
  return (topic) => {
    const now = scheduler.now();
    if (now - (lastSaid.get(topic) ?? Number.NEGATIVE_INFINITY) < QUIET_MILLIS) return false;
    if (lastSaid.size >= MAX_TOPICS) lastSaid.clear();
    lastSaid.set(topic, now);
    return true;
  };
}

export function createWarn({ log, scheduler }: Environment, name: string | undefined, monitor?: TaskMonitor): Warn {
  const isNew = onceAMinute(scheduler);
  return (topic, message, outage) => {
    if (!isNew(topic)) return;
    monitor?.warning(message, outage);
    logWarning(log, message, name);
  };
}

/** Output that waits in the state, and that only more input or a drain will release. */
export interface Pending {
  readonly heldRows: number;
  readonly openWindows: number;
}

/** Says at the end of a run that output is still pending, so that nobody takes the output for complete. */
export function warnOfPending({ heldRows, openWindows }: Pending, hasCheckpoint: boolean, warn: Warn): void {
  const pending = [
    heldRows > 0 && `${plural(heldRows, 'row')} held`,
    openWindows > 0 && plural(openWindows, 'open window'),
  ];
  if (!pending.some(Boolean)) return;
  const fate = hasCheckpoint
    ? 'They are safe in the checkpoint, and a later run releases them as time moves on'
    : 'They are lost, as this query has no checkpoint';
  warn(
    'held',
    `The run ends with ${pending.filter(Boolean).join(' and ')}. ${fate}. --drain (the trigger 'drain') releases all, but is final: later input is refused.`,
  );
}
