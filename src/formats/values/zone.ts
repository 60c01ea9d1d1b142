import { MillraceError } from '../../base/errors.js';
import { lazyModule } from '../../base/lazy.js';
import { describe } from '../../base/text.js';
import { DAY, HOUR } from '../../base/time.js';

const zones = lazyModule<typeof import('@date-fns/tz/tzOffset')>('@date-fns/tz/tzOffset');
const MAX_CACHED = 100_000;

export function checkZone(zone: string): void {
  // tzOffset falls back on any offset that it finds in an unknown name, such as "GMT+01 Paris".
  const wellFormed =
    typeof zone === 'string' &&
    /^(?:[\w/]+(?:-[a-z][\w/]*)*|Etc\/GMT[+-]\d+|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)$/i.test(zone);
  if (wellFormed && !Number.isNaN(zones().tzOffset(zone, new Date(0)))) return;
  throw new MillraceError(
    'INVALID_OPTION',
    `The zone ${describe(zone)} is not known. Write one like 'Europe/Paris' or '+02:00'.`,
  );
}

/** Turns the wall-clock times of one zone into instants. */
export class Zone {
  private readonly offsets = new Map<number, number>();
  private steadyDay = Number.NaN;
  private steadyOffset = 0;
  /** Set by `instantOf`: how much later the clock showed that time again. It is 0 in the hours around such a time. */
  dstShift: number | undefined;
  wasSkipped = false;

  constructor(readonly name: string) {}

  /** A repeated time gives its first instant. A skipped time is read as if the clock had not yet moved. */
  instantOf(local: number): number {
    const day = Math.floor(local / DAY);
    this.dstShift = undefined;
    this.wasSkipped = false;
    if (day === this.steadyDay) return local - this.steadyOffset;
    const before = this.offsetAt((day - 1) * DAY);
    const after = this.offsetAt((day + 2) * DAY);
    if (before === after) {
      this.steadyDay = day;
      this.steadyOffset = before;
      return local - before;
    }
    const fitsBefore = this.offsetAt(local - before) === before;
    const fitsAfter = this.offsetAt(local - after) === after;
    const isNear = this.offsetAt(local - before - 3 * HOUR) > this.offsetAt(local - after + 3 * HOUR);
    if (isNear) this.dstShift = fitsBefore && fitsAfter ? before - after : 0;
    this.wasSkipped = !fitsBefore && !fitsAfter;
    return local - (fitsAfter && !fitsBefore ? after : before);
  }

  offsetAt(instant: number): number {
    const minute = Math.floor(instant / 60_000);
    if (this.offsets.size > MAX_CACHED) this.offsets.clear();
    const offset =
      this.offsets.get(minute) ?? Math.round(zones().tzOffset(this.name, new Date(minute * 60_000)) * 60_000);
    this.offsets.set(minute, offset);
    return offset;
  }
}
