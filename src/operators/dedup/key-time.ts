import { keepHiddenClass } from '../../base/hidden-classes.js';
import { DAY, NEVER } from '../../base/time.js';

/** How far one key has got in event time. A single row from a bad clock does not move it, or later rows would be late. */
export class KeyTime {
  /** The newest confirmed time. */
  newest = -NEVER;
  /** An unconfirmed time, over a day past `newest`. A later row confirms it. */
  jump = NEVER;

  /** After a jump a row at `newest` is late too, or overlapping files of weekly readings would repeat the last two. */
  isLate(time: number): boolean {
    return time < this.newest || (time === this.newest && this.jump < NEVER);
  }

  /** The time that a late row is behind. */
  reachedBefore(late: number): number {
    return late < this.newest ? this.newest : this.jump;
  }

  /** `time` must be neither late nor past `maxAhead`. */
  advance(time: number): void {
    if (time > this.jump) this.newest = this.jump;
    const jumps = time - this.newest > DAY && this.newest > -NEVER;
    this.jump = jumps ? time : NEVER;
    if (!jumps) this.newest = time;
  }

  /** Advances over the sorted rows `order[from]` to `order[to - 1]`. Only their last two distinct times can matter. */
  advanceOver(times: Float64Array, order: Uint32Array, from: number, to: number): void {
    if (to === from) return;
    const last = times[order[to - 1]];
    let before = to - 2;
    while (before >= from && times[order[before]] === last) before--;
    if (before >= from) this.advance(times[order[before]]);
    this.advance(last);
  }
}

keepHiddenClass(new KeyTime());
