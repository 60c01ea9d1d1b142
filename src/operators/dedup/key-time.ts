import { keepHiddenClass } from '../../base/hidden-classes.js';
import { DAY, NEVER } from '../../base/time.js';

/** How far one key has got in event time. One row from a bad clock does not move it, and so cannot silence the key. */
export class KeyTime {
  /** The newest time that counts. */
  newest = -NEVER;
  /** A time over a day past `newest`, which counts once a later row follows it. */
  leap = NEVER;

  /** A row at `newest` is late too after a leap, or an overlap of weekly readings would repeat the last two. */
  isLate(time: number): boolean {
    return time < this.newest || (time === this.newest && this.leap < NEVER);
  }

  /** The time of the row that a late one is behind. */
  reachedBefore(late: number): number {
    return late < this.newest ? this.newest : this.leap;
  }

  /** Takes the time of a row that is neither late nor past `maxAhead`. */
  advance(time: number): void {
    if (time > this.leap) this.newest = this.leap;
    const leaps = time - this.newest > DAY && this.newest > -NEVER;
    this.leap = leaps ? time : NEVER;
    if (!leaps) this.newest = time;
  }

  /** The same for the sorted rows `order[from]` to `order[to - 1]`, of which only the last two times can matter. */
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
