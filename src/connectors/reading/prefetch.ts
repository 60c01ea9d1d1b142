/** Work that begins before its result is asked for. It waits for `isTaken` before any step that must not come early. */
export class Prefetch<T> {
  private readonly result: Promise<T>;
  private proceed: () => void = () => undefined;
  private abort: (reason: Error) => void = () => undefined;

  constructor(work: (isTaken: Promise<void>) => Promise<T>) {
    const isTaken = new Promise<void>((resolve, reject) => {
      this.proceed = resolve;
      this.abort = reject;
    });
    this.result = work(isTaken);
    // A failure is raised by `take`, or not at all.
    for (const promise of [isTaken, this.result]) promise.catch(() => undefined);
  }

  take(): Promise<T> {
    this.proceed();
    return this.result;
  }

  /** Waits until the work has stopped. */
  async cancel(): Promise<void> {
    this.abort(new Error('The prefetch was cancelled.'));
    await this.result.catch(() => undefined);
  }
}
