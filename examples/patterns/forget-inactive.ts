// Drops a message whose id is known, and forgets an id once it has been inactive for ten minutes.
import type { GroupState } from 'millrace';
import { events, MINUTE } from './events.js';

const INACTIVITY = 10 * MINUTE;

export const builtIn = events.deduplicate({ key: 'id', within: INACTIVITY, clock: 'processing', renew: true });

export const byHand = events.groupByKey('id').flatMapGroupsWithState(
  function* (_id, [first], lastSeen: GroupState<number>) {
    if (lastSeen.hasTimedOut) return lastSeen.remove();
    // Rows come before timeouts, so the id may be overdue and still here.
    if (lastSeen.processingTime - (lastSeen.get() ?? -Infinity) >= INACTIVITY) yield first;
    lastSeen.update(lastSeen.processingTime);
    lastSeen.setTimeoutDuration(INACTIVITY);
  },
  { clock: 'processing' },
);
