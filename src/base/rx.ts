import type * as Rx from 'rxjs';
import { requireModule } from './lazy.js';

// The entry point of rxjs loads over 200 files, which takes longer than a small run. Its internal modules, which the
// package's `exports` list, give the same objects.
function load<Name extends keyof typeof Rx>(path: string, name: Name): (typeof Rx)[Name] {
  return requireModule(`rxjs/internal/${path}`)[name];
}

export const Subject: typeof Rx.Subject = load('Subject', 'Subject');
export const asyncScheduler: Rx.SchedulerLike = load('scheduler/async', 'asyncScheduler');
export const timer: typeof Rx.timer = load('observable/timer', 'timer');
export const merge: typeof Rx.merge = load('observable/merge', 'merge');

export function sleep(millis: number, scheduler: Rx.SchedulerLike): Promise<void> {
  return new Promise((resolve) => scheduler.schedule(() => resolve(), millis));
}
