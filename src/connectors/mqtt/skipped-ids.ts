const LAST_ID = 2 ** 16 - 1;
// A broker need not number its messages in order. One that has done so this often is taken to do so always.
const ORDERLY_RUN = 200;
const MAX_FALSE_ALARMS = 3;

/**
 * Notices messages that the broker holds as sent, but never wrote. mosquitto does that while a client reads nothing and
 * `max_queued_messages` packets wait for its socket. They would fill the window until the next connection brings them.
 */
export class SkippedIds {
  private expected = 0;
  private run = 0;
  /** The first id that was skipped, with which the next connection should begin. */
  private missing: number | undefined;
  private falseAlarms = 0;

  /** Takes each message's packet id. After it has given true, the next id has to be of a new connection. */
  skipsTo(id: number): boolean {
    if (this.missing !== undefined) this.falseAlarms = id === this.missing ? 0 : this.falseAlarms + 1;
    const ahead = (id - this.expected + LAST_ID) % LAST_ID;
    const isSkip = ahead > 0 && ahead <= 2 ** 15 && this.run >= ORDERLY_RUN && this.falseAlarms < MAX_FALSE_ALARMS;
    this.missing = isSkip ? this.expected : undefined;
    this.run = ahead === 0 ? this.run + 1 : 0;
    this.expected = (id % LAST_ID) + 1;
    return isSkip;
  }

  onConnect(): void {
    this.run = 0;
  }
}
