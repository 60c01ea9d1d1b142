/** Ends at once if the result has been asked for, or else when it is. `note` tells what is known by then. */
export type Pause<Note> = (note: Note) => Promise<void>;

/** Work that begins before its result is asked for. It pauses before any step that must not come early. */
export class Prefetch<T, Note> {
  /** The note of the first pause. Undefined if the work has ended or failed without one. */
  readonly paused: Promise<Note | undefined>;
  private readonly result: Promise<T>;
  private proceed: () => void = () => undefined;
  private abort: (reason: Error) => void = () => undefined;

  constructor(work: (pause: Pause<Note>) => Promise<T>) {
    const isTaken = new Promise<void>((resolve, reject) => {
      this.proceed = resolve;
      this.abort = reject;
    });
    let tell: (note?: Note) => void;
    this.paused = new Promise((resolve) => {
      tell = resolve;
    });
    this.result = work((note) => {
      tell(note);
      return isTaken;
    });
    // A failure is raised by `take`, or not at all.
    isTaken.catch(() => undefined);
    void Promise.allSettled([this.result]).then(() => tell());
  }

  take(): Promise<T> {
    this.proceed();
    return this.result;
  }

  /** Waits until the work has stopped. */
  async cancel(): Promise<void> {
    this.abort(new Error('The prefetch was cancelled.'));
    await Promise.allSettled([this.result]);
  }
}
