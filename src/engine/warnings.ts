import { printableLines } from '../base/text.js';
import type { Environment, Warn } from '../contracts/context.js';

const QUIET_MILLIS = 60_000;
const MAX_TOPICS = 1000;

/** Logs a topic at most once a minute. */
export function warner({ log, scheduler }: Environment, name: string | undefined): Warn {
  const lastSaid = new Map<string, number>();
  return (topic, message) => {
    const now = scheduler.now();
    if (now - (lastSaid.get(topic) ?? Number.NEGATIVE_INFINITY) < QUIET_MILLIS) return;
    if (lastSaid.size >= MAX_TOPICS) lastSaid.clear();
    lastSaid.set(topic, now);
    log(printableLines(`millrace${name === undefined ? '' : ` (${name})`}: warning: ${message}`));
  };
}
