import { systemCode } from '../base/errors.js';
import { asyncScheduler, sleep } from '../base/rx.js';

const IN_USE = ['EPERM', 'EACCES', 'EBUSY'];
/** About ten seconds in all. */
const PAUSES = [10, 20, 40, 80, 160, 320, 640, 1280, 2560, 5120];

/**
 * On Windows, a virus scanner or an indexer that has a file open makes calls on its name fail for a moment. Such a call
 * has had no effect, so it is retried. Never wrap a write or a sync, whose failure may have had one.
 */
export function retryingOnWindows<Args extends unknown[], Result>(
  call: (...args: Args) => Promise<Result>,
): (...args: Args) => Promise<Result> {
  return async (...args) => {
    for (const pause of process.platform === 'win32' ? PAUSES : []) {
      try {
        return await call(...args);
      } catch (error) {
        if (!IN_USE.includes(systemCode(error) ?? '')) throw error;
        await sleep(pause, asyncScheduler);
      }
    }
    return call(...args);
  };
}
