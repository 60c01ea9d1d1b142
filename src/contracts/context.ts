import type { SchedulerLike } from 'rxjs';
import type { Place } from '../columns/batch.js';
import type { Disk } from './storage.js';

/** Reports something that the user should know. `topic` groups warnings of one kind, so that none floods the log. */
export type Warn = (topic: string, message: string) => void;

/** Everything ambient, so that a test can replace it. */
export interface Environment {
  readonly disk: Disk;
  readonly scheduler: SchedulerLike;
  readonly randomId: () => string;
  readonly log: (line: string) => void;
}

/** One run of one batch. `attempt` is new with each start, so a rerun never reuses a file name. */
export interface Epoch {
  readonly queryId: string;
  readonly batchId: number;
  readonly attempt: string;
}

/** A row that was set aside: with its input text if it could not be read, else with its values as JSON. */
export interface Reject {
  readonly reason: string;
  /** Whether its only fault is its time. */
  readonly late?: boolean;
  readonly place?: Place;
  readonly raw?: string;
  readonly values?: string;
}
