import { steadyTime } from '../../base/time.js';
import type { Operator, Times } from '../../contracts/operator.js';
import type { WatermarkMessage } from './messages.js';

/** Works out what a task is to tell the next stage about its event time. */
export class Marking {
  /** As of the batch that ran last. Undefined until there is something to tell. */
  mark: WatermarkMessage | undefined;
  /** The clock of the last batch that had rows, or else of the first. */
  lastInput: number | undefined;
  private readonly idleAfter: number;
  private position = (): number | undefined => undefined;

  /** Only a task that reads the job's own topic can be idle. */
  constructor(
    idleAfter: number | undefined,
    private readonly hasState: boolean,
    /** Whether the watermark of an idle task moves on with the clock, which the next stage works out for itself. */
    private readonly followsClock: boolean,
  ) {
    this.idleAfter = idleAfter ?? Number.POSITIVE_INFINITY;
  }

  follow(position: () => number | undefined): void {
    this.position = position;
  }

  around(operators: readonly Operator[]): Operator[] {
    const first: Operator = {
      run: (input, { times }) => {
        if (input.length > 0) this.lastInput = steadyTime(times);
        return input;
      },
    };
    const last: Operator = {
      followsWatermark: true,
      isDue: (_, times) => this.markAt(times) !== this.mark,
      run: (input, { times }) => {
        this.mark = this.markAt(times);
        return input;
      },
    };
    return [first, ...operators, last];
  }

  /** The same object for as long as there is nothing new. */
  private markAt(times: Times): WatermarkMessage | undefined {
    const clock = steadyTime(times);
    const reached = times.evictionWatermark;
    const { mark } = this;
    const known = mark?.watermark ?? Number.NEGATIVE_INFINITY;
    this.lastInput ??= clock;
    // A task with state releases rows as its own watermark follows the clock, so the next stage has to wait for that.
    const isIdle =
      clock - this.lastInput >= this.idleAfter && !(this.hasState && this.followsClock && Number.isFinite(reached));
    const idleAt = isIdle ? (this.position() ?? null) : null;
    if (idleAt === (mark?.idleAt ?? null) && ((isIdle && this.followsClock) || reached <= known)) return mark;
    const watermark = Math.max(known, reached);
    return { watermark: Number.isFinite(watermark) ? watermark : null, idleAt };
  }
}
